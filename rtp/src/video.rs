//! The format parameters of a flow of pictures (ST 2110-20, section 7).

use sdp_types::Media;

use crate::sdp::attribute_words;

const SAMPLING: &str = "YCbCr-4:2:2";
const MAX_WIDTH: u32 = 4096;
const MAX_HEIGHT: u32 = 2160;

/// Uncompressed Y'CbCr 4:2:2 pictures.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VideoFormat {
    /// Even, and at most 4,096.
    pub width: u32,
    /// Of a frame: 2 to 2,160.
    pub height: u32,
    /// The bits of a sample: 8 or 10.
    pub depth: u32,
    /// Whether each frame is sent as two fields or segments.
    pub has_fields: bool,
    /// Whether those are the halves of a progressive frame (PsF).
    pub is_segmented: bool,
    /// In capitals, such as `BT709`; empty if it is not stated.
    pub colorimetry: String,
    /// The transfer characteristic in capitals, such as `HLG`; empty if it is not stated.
    pub transfer: String,
    /// Whether black and white are at the ends of the code range.
    pub is_full_range: bool,
}

impl VideoFormat {
    pub(crate) fn read(media: &Media) -> Result<VideoFormat, String> {
        let required = |name| parameter(media, name).ok_or(format!("its fmtp line has no {name}"));
        let sampling = required("sampling")?;
        let depth = required("depth")?;
        let (true, Ok(depth @ (8 | 10))) = (sampling.eq_ignore_ascii_case(SAMPLING), depth.parse())
        else {
            return Err(format!(
                "{} at {} bits is not supported, only {SAMPLING} at 8 or 10",
                sampling.escape_debug(),
                depth.escape_debug()
            ));
        };
        let size = |name, largest| {
            let number = required(name)?.parse().ok();
            let number = number.filter(|number| (2..=largest).contains(number));
            number.ok_or(format!("its {name} is not between 2 and {largest}"))
        };
        let width: u32 = size("width", MAX_WIDTH)?;
        if !width.is_multiple_of(2) {
            return Err(format!("its width of {width} is odd"));
        }
        let is_set =
            |name| parameter(media, name).is_some_and(|value| !["0", "false"].contains(&value));
        let capitals = |name| parameter(media, name).unwrap_or("").to_ascii_uppercase();
        let is_segmented = is_set("segmented");
        Ok(VideoFormat {
            width,
            height: size("height", MAX_HEIGHT)?,
            depth,
            // The standard's word is `interlace`, but the other is also seen.
            has_fields: is_segmented || is_set("interlace") || is_set("interlaced"),
            is_segmented,
            colorimetry: capitals("colorimetry"),
            transfer: capitals("TCS"),
            is_full_range: capitals("RANGE").starts_with("FULL"),
        })
    }
}

/// The frames a second that `media` states, as a numerator and a denominator.
pub(crate) fn frame_rate(media: &Media) -> Result<Option<(u32, u32)>, String> {
    let loose = || {
        attribute_words(&media.attributes, "framerate")
            .flatten()
            .next()
    };
    let Some(text) = parameter(media, "exactframerate").or_else(loose) else {
        return Ok(None);
    };
    let is_plausible = |&(numerator, denominator): &(u32, u32)| {
        numerator <= 1_000_000
            && numerator
                .checked_div(denominator)
                .is_some_and(|whole| (1..=300).contains(&whole))
    };
    match read_rate(text).filter(is_plausible) {
        Some(rate) => Ok(Some(rate)),
        None => Err(format!("`{}` is not a frame rate", text.escape_debug())),
    }
}

fn read_rate(text: &str) -> Option<(u32, u32)> {
    if let Some((numerator, denominator)) = text.split_once('/') {
        return Some((numerator.parse().ok()?, denominator.parse().ok()?));
    }
    let rate: f64 = text.parse().ok()?;
    let whole = rate.round();
    // 23.98 and 29.97 are short for these.
    if rate != whole && (rate - whole / 1.001).abs() < 0.01 {
        return Some(((whole * 1000.0) as u32, 1001));
    }
    Some(((rate * 1000.0).round() as u32, 1000))
}

/// The value of a format parameter, which is empty for a flag.
fn parameter<'a>(media: &'a Media, wanted: &str) -> Option<&'a str> {
    let mut words = attribute_words(&media.attributes, "fmtp").flatten();
    words.find_map(|word| {
        let (name, value) = word.split_once('=').unwrap_or((word, ""));
        name.eq_ignore_ascii_case(wanted).then_some(value)
    })
}
