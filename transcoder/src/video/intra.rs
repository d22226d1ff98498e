//! AVC-Intra may leave its parameter sets out, since each class has fixed ones. x264 knows them.

use std::io::{BufReader, Read};
use std::process::ChildStdout;
use std::time::Duration;

use mxf_klv::{Codec, Media, Unit};

use crate::coding::ParameterSets;
use crate::ffmpeg::{FfmpegProcess, split_arguments};
use crate::frame::picture;
use crate::settings::LiveSettings;

const TIMEOUT: Duration = Duration::from_secs(20);
/// The sets come first.
const START_BYTES: u64 = 4096;

/// The parameter sets of `unit`'s class and raster. The error says why there are none to be had.
pub(crate) fn standard_intra_sets(
    settings: &LiveSettings,
    unit: &Unit,
) -> Result<ParameterSets, String> {
    let format = unit.header.format();
    let track = format.picture().filter(|track| track.is_avc_intra());
    let Some(Media::Picture {
        height, interlaced, ..
    }) = track.map(|track| track.media)
    else {
        return Err("this key frame has none".into());
    };
    let (width, height) = if height > 720 {
        (1920, 1080)
    } else {
        (1280, 720)
    };
    // Not every label names the class, but each has frames of one size.
    let bytes = picture(unit).map_or(0, |picture| picture.len());
    let bytes_per_100_pixels = 100 * bytes / (width * height);
    let class = match bytes_per_100_pixels {
        0..19 => 50,
        19..39 => 100,
        _ => 200,
    };
    let width = if class == 50 { width * 3 / 4 } else { width };
    let chroma = if class == 50 { 420 } else { 422 };
    let rate = format.rate;
    let fields = if interlaced {
        " -flags +ildct -vf setfield=tff"
    } else {
        ""
    };
    let arguments = split_arguments(&format!(
        "-f lavfi -i color=size={width}x{height}:rate={rate} -frames:v 1 \
         -pix_fmt yuv{chroma}p10le -c:v libx264 -avcintra-class {class}{fields} -f h264"
    ));
    let child = FfmpegProcess::spawn(&settings.ffmpeg, &arguments, read_start)?;
    if let Ok(start) = child.frame(TIMEOUT)
        && let Some(sets) = ParameterSets::read(Codec::H264, &start)
    {
        return Ok(sets);
    }
    let report = child.exit_report();
    Err(format!(
        "x264 does not give those of AVC-Intra {class} ({report})"
    ))
}

fn read_start(output: &mut BufReader<ChildStdout>) -> Option<Vec<u8>> {
    let mut start = Vec::new();
    output.take(START_BYTES).read_to_end(&mut start).ok()?;
    if start.is_empty() { None } else { Some(start) }
}
