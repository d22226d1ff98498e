//! Reads what an SDP media description says that its RTP packets hold.

use std::num::NonZeroU32;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;
use mxf_sources::SoundCoding;

use super::aac::AacFraming;
use super::nal::Codec;

const MOST_CHANNELS: u32 = 64;
const HIGHEST_CLOCK_RATE: u32 = 1_000_000;

/// What we need of one `m=` section.
pub(super) struct Media<'a> {
    /// In lower case.
    pub encoding: &'a str,
    pub clock_rate: u32,
    pub channels: u32,
    /// The `fmtp` attribute, after the payload type.
    pub parameters: &'a str,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct TrackFormat {
    pub payload: PayloadFormat,
    pub clock_rate: NonZeroU32,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum PayloadFormat {
    /// With the SDP's parameter sets.
    Picture(Codec, Vec<Vec<u8>>),
    /// With the AudioSpecificConfig.
    Aac(AacFraming, Bytes),
    Samples(SoundCoding),
    TransportStream,
}

impl Media<'_> {
    /// The error names the format that we do not take.
    pub(super) fn format(&self) -> Result<TrackFormat, String> {
        let sample_rate = self.clock_rate;
        let channels = self.channels;
        let pcm = |bits| SoundCoding::Pcm {
            sample_rate,
            channels,
            bits,
            is_big_endian: true,
        };
        let payload = match self.encoding {
            "h264" => self.h264()?,
            "h265" => self.hevc()?,
            "mp2t" => PayloadFormat::TransportStream,
            "mpeg4-generic" => self.aac()?,
            "mp4a-latm" => self.latm()?,
            "pcma" => PayloadFormat::Samples(SoundCoding::ALaw {
                sample_rate,
                channels,
            }),
            "pcmu" => PayloadFormat::Samples(SoundCoding::MuLaw {
                sample_rate,
                channels,
            }),
            "l16" => PayloadFormat::Samples(pcm(16)),
            "l24" => PayloadFormat::Samples(pcm(24)),
            _ => return Err(self.name()),
        };
        if channels > MOST_CHANNELS {
            return Err(format!("{} with {channels} channels", self.name()));
        }
        match NonZeroU32::new(sample_rate) {
            Some(clock_rate) if sample_rate <= HIGHEST_CLOCK_RATE => Ok(TrackFormat {
                payload,
                clock_rate,
            }),
            _ => Err(format!("{} at {sample_rate} Hz", self.name())),
        }
    }

    fn name(&self) -> String {
        let characters = self.encoding.chars().filter(char::is_ascii_graphic);
        characters.take(24).collect::<String>().to_uppercase()
    }

    fn parameter(&self, wanted: &str) -> Option<&str> {
        let mut pairs = self.parameters.split(';').filter_map(|p| p.split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
        Some(value.trim())
    }

    fn number(&self, name: &str) -> u32 {
        self.parameter(name)
            .and_then(|value| value.parse().ok())
            .unwrap_or(0)
    }

    /// One that cannot be read is left out, since the stream may well repeat it.
    fn parameter_sets(&self, names: &[&str]) -> Vec<Vec<u8>> {
        let lists = names.iter().filter_map(|name| self.parameter(name));
        let texts = lists.flat_map(|list| list.split(','));
        texts
            .filter_map(|text| STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok())
            .filter(|set| !set.is_empty())
            .collect()
    }

    fn h264(&self) -> Result<PayloadFormat, String> {
        if self.number("packetization-mode") > 1 {
            return Err("interleaved H.264".into());
        }
        let sets = self.parameter_sets(&["sprop-parameter-sets"]);
        Ok(PayloadFormat::Picture(Codec::H264, sets))
    }

    fn hevc(&self) -> Result<PayloadFormat, String> {
        if self.number("sprop-max-don-diff") > 0 {
            return Err("interleaved HEVC".into());
        }
        let sets = self.parameter_sets(&["sprop-vps", "sprop-sps", "sprop-pps"]);
        Ok(PayloadFormat::Picture(Codec::Hevc, sets))
    }

    /// The `config` parameter, which is in hexadecimal.
    fn config(&self) -> Option<Vec<u8>> {
        let digits = self.parameter("config")?;
        let starts = (0..digits.len()).step_by(2);
        starts
            .map(|start| u8::from_str_radix(digits.get(start..start + 2)?, 16).ok())
            .collect()
    }

    fn aac(&self) -> Result<PayloadFormat, String> {
        let size_bits = self.number("sizelength");
        let has_short_headers =
            (1..=16).contains(&size_bits) && self.number("indexlength") == 16 - size_bits;
        if !has_short_headers || self.number("maxdisplacement") > 0 {
            return Err("MPEG-4 sound in another mode than plain AAC-hbr".into());
        }
        match self.config() {
            Some(config) if config.len() >= 2 => Ok(PayloadFormat::Aac(
                AacFraming::Headers { size_bits },
                config.into(),
            )),
            _ => Err("AAC with no `config` in the SDP".into()),
        }
    }

    /// A StreamMuxConfig of version 0, for one program and one layer, has its AudioSpecificConfig
    /// after 15 bits. That of AAC-LC is 16 bits long.
    fn latm(&self) -> Result<PayloadFormat, String> {
        let config = self.config().unwrap_or_default();
        let bits = config.first_chunk().map_or(0, |b| u32::from_be_bytes(*b));
        let sound_config = (bits >> 1) as u16;
        let is_one_layer = bits & 0xc0fe_0000 == 0x4000_0000;
        let is_low_complexity = sound_config >> 11 == 2;
        if !is_one_layer || !is_low_complexity || self.number("cpresent") != 0 {
            return Err("LATM other than AAC-LC with its `config` in the SDP".into());
        }
        let config = Bytes::copy_from_slice(&sound_config.to_be_bytes());
        Ok(PayloadFormat::Aac(AacFraming::Latm, config))
    }
}

/// The `fmtp` parameters of each section that has this media and payload type, such as `video`
/// and 96.
pub(super) fn format_parameters<'a>(sdp: &'a str, media: &str, payload_type: u8) -> Vec<&'a str> {
    let number = payload_type.to_string();
    let attribute = format!("a=fmtp:{number} ");
    let mut found = Vec::new();
    for section in sdp.split("\nm=").skip(1) {
        let mut words = section.split_whitespace();
        if words.next() == Some(media) && words.nth(2) == Some(&number) {
            let mut lines = section.lines();
            let parameters = lines.find_map(|line| line.strip_prefix(&attribute));
            found.push(parameters.unwrap_or_default());
        }
    }
    found
}
