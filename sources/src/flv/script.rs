//! Reads the script data that a recording can use: `onMetaData` and `onFI`.

use super::amf::{self, Value};
use super::start_codes::NalCoding;
use super::tags;
use crate::label::Label;
use crate::packet::SoundCoding;

/// In the order of their index in an AudioSpecificConfig.
const AAC_RATES: [u32; 12] = [
    96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8_000,
];
const AAC_LOW_COMPLEXITY: u16 = 2;

pub(super) enum Script {
    /// What the encoder says that it will send.
    Metadata {
        picture: Option<NalCoding>,
        sound: Option<SoundCoding>,
        /// Frames a second, to the nearest whole number.
        base: Option<u16>,
    },
    Timecode(Label),
    /// Hours, minutes, seconds and milliseconds.
    WallClock([u16; 4]),
    UnreadableTime,
    Other,
}

pub(super) fn read(body: &[u8]) -> Script {
    let values = amf::decode(body);
    let mut values = values
        .iter()
        .skip_while(|value| value.text() == Some("@setDataFrame"));
    let name = values.next().and_then(Value::text);
    match (name, values.next()) {
        (Some("onMetaData"), Some(object)) => Script::Metadata {
            picture: picture_coding(object),
            sound: sound_coding(object),
            base: frame_base(object),
        },
        (Some("onFI"), Some(object)) => frame_information(object).unwrap_or(Script::UnreadableTime),
        _ => Script::Other,
    }
}

/// A codec is named by its id, or by its four letters as text or as a number.
fn picture_coding(metadata: &Value<'_>) -> Option<NalCoding> {
    let codec = metadata.property("videocodecid");
    if let Some(code) = codec.text() {
        return tags::nal_coding_of_code(code.as_bytes());
    }
    match (codec.number()? as u32).to_be_bytes() {
        [0, 0, 0, id] => tags::nal_coding_of_id(id),
        code => tags::nal_coding_of_code(&code),
    }
}

fn sound_coding(metadata: &Value<'_>) -> Option<SoundCoding> {
    let codec = metadata.property("audiocodecid");
    let id = match codec.text() {
        Some("mp4a") => tags::AAC,
        _ => codec.number()? as u8,
    };
    let sample_rate = metadata.property("audiosamplerate").number()? as u32;
    let stated_channels = metadata.property("audiochannels").number();
    let channels = match (stated_channels, metadata.property("stereo")) {
        (Some(count), _) => count as u16,
        (None, Value::Boolean(false)) => 1,
        (None, _) => 2,
    };
    let rate_index = AAC_RATES.iter().position(|rate| *rate == sample_rate)? as u16;
    if !(1..=6).contains(&channels) {
        return None;
    }
    if id != tags::AAC {
        return tags::sound_coding_of_id(id, sample_rate, channels.into());
    }
    let config = AAC_LOW_COMPLEXITY << 11 | rate_index << 7 | channels << 3;
    Some(SoundCoding::Aac(config.to_be_bytes().to_vec().into()))
}

fn frame_base(metadata: &Value<'_>) -> Option<u16> {
    let rate = ["framerate", "videoframerate", "fps"]
        .iter()
        .find_map(|name| metadata.property(name).number())?;
    (1.0..=300.0).contains(&rate).then(|| rate.round() as u16)
}

fn frame_information(object: &Value<'_>) -> Option<Script> {
    let text = |name| object.property(name).text().filter(|text| !text.is_empty());
    if let Some(timecode) = text("tc") {
        let is_drop_frame = timecode.contains(';');
        return Label::new(time_fields(timecode)?, is_drop_frame).map(Script::Timecode);
    }
    let Some(clock) = text("st") else {
        return Some(Script::Other);
    };
    time_fields(clock)
        .filter(|[.., milliseconds]| *milliseconds < 1000)
        .map(Script::WallClock)
}

fn time_fields(text: &str) -> Option<[u16; 4]> {
    let mut parts = text.splitn(4, [':', ';', '.']);
    let mut field = || parts.next()?.trim().parse().ok();
    Some([field()?, field()?, field()?, field()?])
}
