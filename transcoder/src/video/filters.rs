//! The filter graph from a decoded picture to each rendition: upright, progressive, with square
//! pixels, in limited range.

use std::path::Path;

use mxf_klv::{Codec, Colour, Extent, Geometry, Rate, Scan, Timecode, Track};

use super::decoded::DecodedFormat;
use crate::appearance::{
    BT_601, BT_709, BT_2020, RGB, VideoSignal, croppable_lengths, display_aspect,
};
use crate::settings::LiveSettings;

/// Black and white of limited-range RGB, as shares of the code range.
const LIMITED_RGB: &str =
    "colorlevels=rimin=0.0627:gimin=0.0627:bimin=0.0627:rimax=0.92:gimax=0.92:bimax=0.92";

/// A chain of filters, and what the samples mean at its end.
pub(super) struct FilterChain {
    steps: Vec<String>,
    signal: VideoSignal,
}

impl FilterChain {
    /// The filters that give the picture as its descriptor has it.
    pub(super) fn as_described(track: &Track, decoded: DecodedFormat) -> FilterChain {
        let mut steps = Vec::new();
        if let Some(depth) = decoded.disguised_depth {
            let suffix = if depth > 8 { "16le" } else { "" };
            steps.push(format!(
                "format=gbrp{suffix},mergeplanes=0x020001:yuv444p{suffix}"
            ));
        }
        let Geometry {
            across, down, scan, ..
        } = track.geometry;
        steps.extend(crop(across, "w", "x"));
        steps.extend(crop(down, "h", "y"));
        // Most bitstreams flag their field order, and `yadif` follows that unless it is told.
        match scan {
            Scan::Interlaced => steps.push("yadif".into()),
            Scan::BottomFieldFirst => steps.push("yadif=parity=bff".into()),
            Scan::Unknown if !matches!(track.codec, Codec::Uncompressed | Codec::Jpeg2000) => {
                steps.push("yadif=deint=interlaced".into());
            }
            // FFmpeg calls interlaced ProRes a full frame.
            _ if decoded.is_coded_as_fields => steps.push("yadif".into()),
            _ => {}
        }
        if across.is_reversed {
            steps.push("hflip".into());
        }
        if down.is_reversed {
            steps.push("vflip".into());
        }
        if let Some((across, down)) = display_aspect(track) {
            steps.push(format!("setdar={across}/{down}:max=65535"));
        }
        if decoded.signal.is_rgb() && !decoded.signal.is_full_range {
            steps.push(LIMITED_RGB.into());
        }
        FilterChain {
            steps,
            signal: decoded.signal,
        }
    }

    /// Applies a 3D LUT whose result is BT.709. That is costly, so the picture is first brought
    /// down to `height`.
    pub(super) fn apply_lut(&mut self, file: &Path, height: u32) {
        let scaled = format!(
            "scale={}:{},format=gbrp16le",
            size_within(height),
            self.scaler_input()
        );
        // The source's mastering metadata is no longer true.
        self.steps.push(format!(
            "{scaled},lut3d=file={},sidedata=delete",
            escaped(&file.to_string_lossy())
        ));
        self.signal = VideoSignal::from_codes([BT_709, BT_709, RGB], true);
    }

    /// The first picture has `timecode`.
    pub(super) fn burn_timecode(&mut self, timecode: Timecode, rate: Rate) {
        // It counts the frames that pass, so none may be missing.
        self.steps.push(format!(
            "fps={rate}:start_time=0,drawtext=timecode={}:rate={rate}:tc24hmax=1:fontsize=h/14:fontcolor=white:\
             box=1:boxcolor=black:x=(w-tw)/2:y=h*0.88",
            escaped(&timecode.to_string())
        ));
    }

    /// The whole graph, with an output `outN` for each rendition. `is_uploaded` puts those in the
    /// encoder's memory.
    pub(super) fn into_graph(mut self, settings: &LiveSettings, is_uploaded: bool) -> String {
        // HDR shows bands in eight bits.
        let is_hdr = self.signal.is_hdr();
        let format = if is_hdr { "yuv420p10le" } else { "yuv420p" };
        let uploaded = if is_hdr { "p010le" } else { "nv12" };
        let upload = if is_uploaded {
            format!(",format={uploaded},hwupload")
        } else {
            String::new()
        };
        let mut split = format!("split={}", settings.ladder.len());
        let mut renditions = String::new();
        for (number, rung) in settings.ladder.iter().enumerate() {
            split += &format!("[in{number}]");
            renditions += &format!(
                ";[in{number}]{},setfield=prog{upload}[out{number}]",
                self.scaled(rung.height, format)
            );
        }
        self.steps.push(split);
        self.steps.join(",") + &renditions
    }

    /// Converts to limited-range Y'CbCr of at most `height` lines, and tags the result as such.
    fn scaled(&self, height: u32, format: &str) -> String {
        let matrix = self.output_matrix();
        let size = size_within(height);
        let levels = format!(
            "{}:out_range=tv:out_color_matrix={}",
            self.scaler_input(),
            matrix_name(matrix)
        );
        let [primaries, transfer, _] = self.signal.codes();
        let tags = format!(
            "range=tv:color_primaries={primaries}:color_trc={transfer}:colorspace={matrix}"
        );
        format!("scale={size}:{levels},setsar=1,format={format},setparams={tags}")
    }

    /// Tells the scaler what it gets. It would otherwise go by the bitstream.
    fn scaler_input(&self) -> String {
        let range = if self.signal.is_full_range {
            "pc"
        } else {
            "tv"
        };
        format!(
            "in_range={range}:in_color_matrix={}",
            matrix_name(self.output_matrix())
        )
    }

    /// Y'CbCr keeps its matrix.
    fn output_matrix(&self) -> u8 {
        match self.signal.colour {
            Colour {
                matrix: Some(matrix),
                ..
            } if !self.signal.is_rgb() => matrix,
            Colour {
                primaries: Some(BT_2020),
                ..
            } => BT_2020,
            _ => BT_709,
        }
    }
}

/// The scaler's width and height for square pixels in at most `height` lines.
fn size_within(height: u32) -> String {
    format!("2*round(oh*dar/2):2*trunc(min(ih\\,{height})/2)")
}

/// The scaler's name for `matrix`, or for the nearest that it has.
fn matrix_name(matrix: u8) -> &'static str {
    match matrix {
        4 => "fcc",
        5 | BT_601 => "bt601",
        7 => "smpte240m",
        BT_2020 | 10 => "bt2020",
        _ => "bt709",
    }
}

/// Cuts out the display rectangle along one axis, which has `size` and `position` as the filter's
/// options.
fn crop(extent: Extent, size: &str, position: &str) -> Option<String> {
    let (min, max) = croppable_lengths(extent)?.into_inner();
    let Extent { offset, shown, .. } = extent;
    // Where nothing is cut, the filter brings the position back to zero.
    Some(format!(
        "crop={size}='if(between(i{size},{min},{max}),{shown},i{size})':{position}={offset}:exact=1"
    ))
}

/// As an option's value in a filter graph, which FFmpeg unescapes twice.
fn escaped(text: &str) -> String {
    escaped_once(&escaped_once(text))
}

fn escaped_once(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if character.is_ascii_punctuation() {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}
