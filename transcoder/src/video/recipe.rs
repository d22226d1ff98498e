//! How `ffmpeg` is asked for a ladder of H.264.

use std::fmt;

use bytes::Bytes;
use mxf_klv::{Codec, Colour, Media, Packing, Raster, Rate, Timecode, Track, Unit, nal_units};

use super::nut;
use crate::child::{Child, words};
use crate::coding::{Parameters, with_start_codes};
use crate::settings::Settings;

/// Beyond this, a descriptor is wrong.
const LARGEST_SIDE: u32 = 16_384;
const BT_709: u8 = 1;
/// On the way from RGB, FFmpeg would otherwise use the matrix of standard definition.
const FROM_RGB: &str = "scale=out_color_matrix=bt709:out_range=tv,format=yuv420p,setparams=colorspace=bt709";

pub(crate) struct Recipe {
    pub(super) settings: Settings,
    pub(super) rate: Rate,
    /// Frames from one key frame to the next: a segment.
    pub gop: i64,
    track: Track,
    tag: [u8; 4],
    size: (u32, u32),
    is_interlaced: bool,
    colour: Colour,
}

/// What NUT calls the track's coding.
fn tag(track: &Track) -> Option<[u8; 4]> {
    Some(match (track.codec, track.raster.map(|raster| raster.packing)) {
        (Codec::H264, _) => *b"H264",
        (Codec::Hevc, _) => *b"hvc1",
        (Codec::Mpeg2, _) => *b"mpg2",
        (Codec::ProRes, _) => *b"apch",
        (Codec::Dnx, _) => *b"AVdn",
        (Codec::Jpeg2000, _) => *b"mjp2",
        (_, Some(Packing::Uyvy)) => *b"UYVY",
        (_, Some(Packing::Yuy2)) => *b"YUY2",
        (_, Some(Packing::V210)) => *b"v210",
        (_, Some(Packing::Rgb([first, b'G', last, 0]))) => [first, b'G', last, 24],
        (_, Some(Packing::Rgb(order))) if [b"RGBA", b"BGRA", b"ARGB", b"ABGR"].contains(&&order) => order,
        _ => return None,
    })
}

impl Recipe {
    /// `known` are the stream's parameter sets, if it has such. The error says why the picture cannot be transcoded.
    pub(crate) fn new(settings: &Settings, unit: &Unit, known: Option<&Parameters>) -> Result<Recipe, String> {
        let format = unit.header.format();
        let Some((track, Media::Picture { width, height, interlaced })) =
            format.picture().map(|track| (track, track.media))
        else {
            return Err("there is none".into());
        };
        if known.is_none() && matches!(track.codec, Codec::H264 | Codec::Hevc) {
            return Err("no key frame has had its parameter sets yet".into());
        }
        // A decoder goes by the bitstream, if there is one.
        let (width, height) = track.raster.map_or((width, height), |raster| raster.size);
        Ok(Recipe {
            settings: settings.clone(),
            rate: format.rate,
            gop: format.rate.count_in(settings.segment).max(1),
            tag: tag(track).ok_or_else(|| format!("there is no decoder for its codec, {}", track.codec))?,
            size: (width.clamp(16, LARGEST_SIDE), height.clamp(16, LARGEST_SIDE)),
            is_interlaced: interlaced,
            colour: known.map_or(track.colour, |known| known.colour),
            track: track.clone(),
        })
    }

    /// The parts of a packet for the decoder, which starts with `sets`.
    pub(super) fn for_decoder(&self, picture: &Bytes, sets: Option<&Parameters>) -> Vec<Bytes> {
        let has_lengths = || {
            let length = picture.first_chunk().map(|&length| u32::from_be_bytes(length) as usize);
            nal_units(picture).next().map(<[u8]>::len) == length
        };
        let own = match self.track.raster {
            Some(Raster { start, .. }) => picture.slice(picture.len().min(start as usize)..),
            None if matches!(self.track.codec, Codec::H264 | Codec::Hevc) && has_lengths() => {
                with_start_codes(nal_units(picture))
            }
            None => picture.clone(),
        };
        sets.map(|sets| with_start_codes(sets.sets())).into_iter().chain([own]).collect()
    }

    /// VA-API alone takes no pictures from main memory.
    fn needs_upload(&self) -> bool {
        self.settings.encoder.ends_with("_vaapi")
    }

    /// A child whose first unit has this timecode and media time.
    pub(super) fn spawn(&self, timecode: Timecode, frame: i64) -> Result<Child<nut::Packet>, String> {
        let Recipe { settings, rate, gop, .. } = self;
        let mut arguments = if self.needs_upload() { words("-init_hw_device vaapi") } else { Vec::new() };
        // Each thread that decodes whole frames adds one frame of delay.
        let threads = if matches!(self.track.codec, Codec::H264 | Codec::Hevc) { "frame" } else { "slice" };
        arguments.extend(words(&format!("-fpsprobesize 0 -copyts -thread_type {threads} -f nut -i pipe:0")));
        arguments.extend(["-filter_complex".into(), self.filters(timecode), "-c:v".into(), settings.encoder.clone()]);
        for (number, rung) in settings.ladder.iter().enumerate() {
            let (v, bitrate) = (format!("v:{number}"), rung.bitrate());
            arguments.extend(words(&format!(
                "-map [out{number}] -b:{v} {bitrate} -maxrate:{v} {bitrate} -bufsize:{v} {bitrate}"
            )));
        }
        if settings.encoder == "libx264" {
            arguments.extend(words("-preset veryfast -tune zerolatency -sc_threshold 0"));
        }
        arguments.extend_from_slice(&settings.encoder_options);
        let (phase, never) = (frame % gop, 2 * gop);
        arguments.extend(words(&format!(
            "-r {rate} -fps_mode cfr -bf 0 -g {never} -forced-idr 1 -force_key_frames expr:eq(mod(n+{phase},{gop}),0) \
             -bsf:v dump_extra -max_error_rate 1 -write_index 0 -f nut"
        )));
        let mut reader = nut::Reader::default();
        let child = Child::spawn(&settings.ffmpeg, &arguments, move |output| reader.packet(output))?;
        child.feed(nut::file_header(self.tag, self.size, *rate));
        Ok(child)
    }

    fn filters(&self, timecode: Timecode) -> String {
        let Recipe { settings, rate, .. } = self;
        let mut chain = Vec::from_iter(self.is_interlaced.then(|| "yadif".to_owned()));
        let aspect = self.track.aspect.filter(|&(across, down)| across / down < 8 && down / across < 8);
        chain.extend(aspect.map(|(across, down)| format!("setdar={across}/{down}")));
        let Colour { primaries, transfer, matrix } = self.colour;
        let is_rgb = matches!(self.track.raster, Some(Raster { packing: Packing::Rgb(_), .. }));
        // On the way to a LUT's RGB, FFmpeg would take any size of picture for standard definition.
        let has_own_matrix = matches!(self.track.codec, Codec::ProRes | Codec::Dnx);
        let is_untagged_hd = self.size.1 >= 720 && !has_own_matrix && !settings.lut.as_os_str().is_empty();
        let matrix = matrix.or(is_untagged_hd.then_some(BT_709));
        let stated =
            [("color_primaries", primaries), ("color_trc", transfer), ("colorspace", matrix.filter(|_| !is_rgb))];
        chain.extend(stated.into_iter().filter_map(|(name, code)| Some(format!("setparams={name}={}", code?))));
        if !settings.lut.as_os_str().is_empty() {
            chain.push(format!("lut3d=file={}", escaped(&settings.lut.to_string_lossy())));
            chain.push(format!("{FROM_RGB}:color_primaries=bt709:color_trc=bt709"));
        } else if is_rgb {
            chain.push(FROM_RGB.into());
        }
        if settings.burn_timecode {
            // It counts the frames that pass, so none may be missing.
            chain.push(format!(
                "fps={rate}:start_time=0,drawtext=timecode={}:rate={rate}:tc24hmax=1:fontsize=h/14:fontcolor=white:\
                 box=1:boxcolor=black:x=(w-tw)/2:y=h*0.88",
                escaped(&timecode.to_string())
            ));
        }
        let rungs = || settings.ladder.iter().enumerate();
        chain.push(format!("split={}", rungs().count()) + &String::from_iter(rungs().map(|(n, _)| format!("[in{n}]"))));
        let upload = if self.needs_upload() { ",format=nv12,hwupload" } else { "" };
        let scaled = rungs().map(|(n, rung)| {
            format!(
                ";[in{n}]scale=2*round(oh*dar/2):2*trunc(min(ih\\,{})/2),setsar=1,format=yuv420p,setfield=prog{upload}[out{n}]",
                rung.height
            )
        });
        chain.join(",") + &String::from_iter(scaled)
    }
}

/// As an option's value in a filter graph, which FFmpeg unescapes twice.
fn escaped(text: &str) -> String {
    let once = |text: &str| -> String {
        text.chars().flat_map(|own| own.is_ascii_punctuation().then_some('\\').into_iter().chain([own])).collect()
    };
    once(&once(text))
}

impl fmt::Display for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rungs: Vec<_> = self.settings.ladder.iter().map(|&rung| String::from(rung)).collect();
        write!(f, "transcoding {} with {}, to at most {}", self.track.codec, self.settings.encoder, rungs.join(", "))
    }
}
