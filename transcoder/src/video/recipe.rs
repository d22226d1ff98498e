//! How `ffmpeg` is asked for a ladder of H.264.

use std::{fmt, io};

use mxf_klv::{Codec, Media, Rate, Timecode, Unit};

use super::nut;
use crate::child::Child;
use crate::settings::Settings;

/// Beyond this, a descriptor is wrong.
const LARGEST_SIDE: u32 = 16_384;

pub(crate) struct Recipe {
    pub(super) settings: Settings,
    pub(super) rate: Rate,
    /// Frames from one key frame to the next: a segment.
    pub gop: i64,
    codec: Codec,
    tag: [u8; 4],
    size: (u32, u32),
    aspect: Option<(u32, u32)>,
    is_interlaced: bool,
}

impl Recipe {
    /// The error says why the unit's picture cannot be transcoded.
    pub(crate) fn new(settings: &Settings, unit: &Unit) -> Result<Recipe, String> {
        let format = unit.header.format();
        let Some((codec, Media::Picture { width, height, interlaced })) =
            format.picture().map(|track| (track.codec, track.media))
        else {
            return Err("there is none".into());
        };
        let tag = match codec {
            Codec::H264 => b"H264",
            Codec::Hevc => b"hvc1",
            Codec::Mpeg2 => b"mpg2",
            Codec::ProRes => b"apch",
            Codec::Dnx => b"AVdn",
            Codec::Jpeg2000 => b"mjp2",
            _ => return Err(format!("there is no decoder for its codec, {codec}")),
        };
        Ok(Recipe {
            settings: settings.clone(),
            rate: format.rate,
            gop: format.rate.count_in(settings.segment).max(1),
            codec,
            tag: *tag,
            // The decoder goes by the bitstream.
            size: (width.clamp(16, LARGEST_SIDE), height.clamp(16, LARGEST_SIDE)),
            aspect: format
                .picture()
                .and_then(|track| track.aspect)
                .filter(|&(across, down)| across / down < 8 && down / across < 8),
            is_interlaced: interlaced,
        })
    }

    /// A child whose first unit has this timecode and media time.
    pub(super) fn spawn(&self, timecode: Timecode, frame: i64) -> io::Result<Child<nut::Packet>> {
        let Recipe { settings, rate, gop, .. } = self;
        let mut arguments = Vec::new();
        let words = |line: String| line.split(' ').map(String::from).collect::<Vec<_>>();
        // Each thread that decodes whole frames adds one frame of delay.
        let threads = if matches!(self.codec, Codec::H264 | Codec::Hevc) { "frame" } else { "slice" };
        arguments.extend(words(format!("-fpsprobesize 0 -copyts -thread_type {threads} -f nut -i pipe:0")));
        arguments.extend(["-filter_complex".into(), self.filters(timecode), "-c:v".into(), settings.encoder.clone()]);
        for (number, rung) in settings.ladder.iter().enumerate() {
            let (v, bitrate) = (format!("v:{number}"), rung.bitrate());
            arguments.extend(words(format!(
                "-map [out{number}] -b:{v} {bitrate} -maxrate:{v} {bitrate} -bufsize:{v} {bitrate}"
            )));
        }
        if settings.encoder == "libx264" {
            arguments.extend(words("-preset veryfast -tune zerolatency -sc_threshold 0".into()));
        }
        let (phase, never) = (frame % gop, 2 * gop);
        arguments.extend(words(format!(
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
        chain.extend(self.aspect.map(|(across, down)| format!("setdar={across}/{down}")));
        if !settings.lut.as_os_str().is_empty() {
            // On the way back from RGB, FFmpeg would otherwise use the matrix of standard definition.
            chain.push(format!("lut3d=file={}", escaped(&settings.lut.to_string_lossy())));
            chain.push("scale=out_color_matrix=bt709:out_range=tv,format=yuv420p".into());
            chain.push("setparams=colorspace=bt709:color_primaries=bt709:color_trc=bt709".into());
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
        let scaled = rungs().map(|(n, rung)| {
            format!(
                ";[in{n}]scale=2*round(oh*dar/2):2*trunc(min(ih\\,{})/2),setsar=1,format=yuv420p,setfield=prog[out{n}]",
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
        write!(f, "transcoding {} with {}, to at most {}", self.codec, self.settings.encoder, rungs.join(", "))
    }
}
