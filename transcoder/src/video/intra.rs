//! AVC-Intra may leave its parameter sets out, since each class has fixed ones. x264 knows them.

use std::io::Read;
use std::time::Duration;

use mxf_klv::{Codec, Media, Unit};

use crate::coding::Parameters;
use crate::ffmpeg::{Child, words};
use crate::frame::picture;
use crate::settings::LiveSettings;

const PATIENCE: Duration = Duration::from_secs(20);
/// The sets come first.
const START_BYTES: u64 = 4096;

/// The parameter sets of `unit`'s class and raster. The error says why there are none to be had.
pub(crate) fn usual_intra_parameters(
    settings: &LiveSettings,
    unit: &Unit,
) -> Result<Parameters, String> {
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
    let (class, width, chroma) =
        match 100 * picture(unit).map_or(0, |picture| picture.len()) / (width * height) {
            0..19 => (50, width * 3 / 4, 420),
            19..39 => (100, width, 422),
            _ => (200, width, 422),
        };
    let (rate, fields) = (
        format.rate,
        if interlaced {
            " -flags +ildct -vf setfield=tff"
        } else {
            ""
        },
    );
    let arguments = words(&format!(
        "-f lavfi -i color=size={width}x{height}:rate={rate} -frames:v 1 -pix_fmt yuv{chroma}p10le -c:v libx264 \
         -avcintra-class {class}{fields} -f h264"
    ));
    let start = |output: &mut std::io::BufReader<_>| {
        let mut start = Vec::new();
        output
            .take(START_BYTES)
            .read_to_end(&mut start)
            .ok()
            .filter(|&count| count > 0)
            .map(|_| start)
    };
    let child = Child::spawn(&settings.ffmpeg, &arguments, start)?;
    let usual = child
        .frame(PATIENCE)
        .ok()
        .and_then(|start| Parameters::read(Codec::H264, &start));
    usual.ok_or_else(|| {
        format!(
            "x264 does not give those of AVC-Intra {class} ({})",
            child.exit_report()
        )
    })
}
