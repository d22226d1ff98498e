//! AAC's AudioSpecificConfig and ADTS header (ISO/IEC 14496-3, 1.6.2.1 and 1.A.2.2).

use std::io;

use bytes::Bytes;
use symphonia_core::io::{BitReaderLtr, FiniteBitStream, ReadBitsLtr};

use super::external::ExternalCodec;
use super::frame::{BuiltinCodec, CodedFrame, Fault, Format};
use super::framer::{Header, Syntax};

/// By samplingFrequencyIndex (table 1.18).
const SAMPLE_RATES: [u32; 13] = [
    96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350,
];
/// Up to this rate a stream may be the core of HE-AAC without saying so (1.6.5.2).
const MAX_CORE_RATE: u32 = 24_000;
const FRAME_SAMPLES: u32 = 1024;
const MAX_CONFIG_BYTES: usize = 1024;

// Audio object types (table 1.17).
const MAIN: u32 = 1;
const LOW_COMPLEXITY: u32 = 2;
const LONG_TERM_PREDICTION: u32 = 4;
const SBR: u32 = 5;
const LOW_DELAY: u32 = 23;
const PARAMETRIC_STEREO: u32 = 29;
const ENHANCED_LOW_DELAY: u32 = 39;

pub(super) const ADTS: Syntax = Syntax {
    name: "ADTS",
    header_bytes: 7,
    read_header: read_adts_header,
};

pub(super) struct AacConfig {
    object_type: u32,
    sample_rate: u32,
    /// 0 if a program config element lists the channels.
    channel_configuration: u8,
    frame_samples: u32,
    has_sbr: bool,
}

impl AacConfig {
    /// Unless [`AacConfig::is_read_whole`], it stops short of the end.
    pub(super) fn read(bits: &mut BitReaderLtr<'_>) -> io::Result<AacConfig> {
        let bits_at_start = bits.bits_left();
        let mut object_type = read_object_type(bits)?;
        let sample_rate = read_sample_rate(bits)?;
        let channel_configuration = bits.read_bits_leq32(4)? as u8;
        let has_sbr = matches!(object_type, SBR | PARAMETRIC_STEREO);
        if has_sbr {
            let _extension_rate = read_sample_rate(bits)?;
            object_type = read_object_type(bits)?;
        }
        let is_short = bits.read_bool()?;
        let frame_samples = match object_type {
            MAIN..=LONG_TERM_PREDICTION => FRAME_SAMPLES,
            LOW_DELAY | ENHANCED_LOW_DELAY => FRAME_SAMPLES / 2,
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        let config = AacConfig {
            object_type,
            sample_rate,
            channel_configuration,
            frame_samples: frame_samples - u32::from(is_short) * frame_samples / 16,
            has_sbr,
        };
        if config.is_read_whole() {
            // The rest of GASpecificConfig (4.4.1).
            skip_if_flagged(bits, 14)?;
            let has_extension = bits.read_bool()?;
            if channel_configuration == 0 {
                skip_program_config(bits, bits_at_start)?;
            }
            bits.ignore_bits(has_extension.into())?;
        }
        Ok(config)
    }

    pub(super) fn is_read_whole(&self) -> bool {
        self.object_type <= LONG_TERM_PREDICTION
    }

    pub(super) fn format(&self, external: ExternalCodec) -> Format {
        let is_simple = self.object_type == LOW_COMPLEXITY
            && self.frame_samples == FRAME_SAMPLES
            && matches!(self.channel_configuration, 1 | 2);
        let may_have_sbr = self.has_sbr || self.sample_rate <= MAX_CORE_RATE;
        let name = if self.has_sbr {
            "HE-AAC"
        } else if matches!(self.channel_configuration, 1 | 2) {
            "AAC"
        } else {
            "multichannel AAC"
        };
        Format {
            name,
            sample_rate: self.sample_rate,
            frame_samples: self.frame_samples,
            layout: self.channel_configuration,
            external: (may_have_sbr || !is_simple).then_some(external),
            builtin: is_simple.then_some(BuiltinCodec::AacLc),
        }
    }
}

/// The format of bare frames under an AudioSpecificConfig.
pub(super) fn bare_format(config: &Bytes) -> Option<Format> {
    if config.len() > MAX_CONFIG_BYTES {
        return None;
    }
    let parsed = AacConfig::read(&mut BitReaderLtr::new(config)).ok()?;
    Some(parsed.format(ExternalCodec::Aac(config.clone())))
}

fn read_object_type(bits: &mut BitReaderLtr<'_>) -> io::Result<u32> {
    match bits.read_bits_leq32(5)? {
        31 => Ok(32 + bits.read_bits_leq32(6)?),
        object_type => Ok(object_type),
    }
}

fn read_sample_rate(bits: &mut BitReaderLtr<'_>) -> io::Result<u32> {
    let rate = match bits.read_bits_leq32(4)? {
        15 => bits.read_bits_leq32(24)?,
        index => SAMPLE_RATES.get(index as usize).copied().unwrap_or(0),
    };
    if !(7350..=96_000).contains(&rate) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    Ok(rate)
}

pub(super) fn skip_if_flagged(bits: &mut BitReaderLtr<'_>, width: u32) -> io::Result<()> {
    if bits.read_bool()? {
        bits.ignore_bits(width)?;
    }
    Ok(())
}

/// Table 4.2. Its comment is aligned to the start of the AudioSpecificConfig.
fn skip_program_config(bits: &mut BitReaderLtr<'_>, bits_at_start: u64) -> io::Result<()> {
    bits.ignore_bits(10)?;
    // Front, side, back, LFE, data and coupling elements: the width of the count, and of each.
    let mut element_bits = 0;
    for (count_width, element_width) in [(4, 5), (4, 5), (4, 5), (2, 4), (3, 4), (4, 5)] {
        element_bits += bits.read_bits_leq32(count_width)? * element_width;
    }
    for mixdown_width in [4, 4, 3] {
        skip_if_flagged(bits, mixdown_width)?;
    }
    bits.ignore_bits(element_bits)?;
    let used = bits_at_start - bits.bits_left();
    bits.ignore_bits((used.next_multiple_of(8) - used) as u32)?;
    let comment_bytes = bits.read_bits_leq32(8)?;
    bits.ignore_bits(8 * comment_bytes)
}

struct AdtsHeader {
    config: AacConfig,
    header_bytes: usize,
    frame_bytes: usize,
    blocks: u8,
}

impl AdtsHeader {
    fn read(bytes: &[u8]) -> Option<AdtsHeader> {
        let bytes: &[u8; 7] = bytes.first_chunk()?;
        if bytes[0] != 0xff || bytes[1] & 0xf6 != 0xf0 {
            return None;
        }
        let has_checksum = bytes[1] & 1 == 0;
        let header = AdtsHeader {
            config: AacConfig {
                object_type: u32::from(bytes[2] >> 6) + 1,
                sample_rate: *SAMPLE_RATES.get(usize::from(bytes[2] >> 2 & 15))?,
                channel_configuration: (bytes[2] & 1) << 2 | bytes[3] >> 6,
                frame_samples: FRAME_SAMPLES,
                has_sbr: false,
            },
            header_bytes: if has_checksum { 9 } else { 7 },
            frame_bytes: usize::from(bytes[3] & 3) << 11
                | usize::from(bytes[4]) << 3
                | usize::from(bytes[5] >> 5),
            blocks: (bytes[6] & 3) + 1,
        };
        (header.frame_bytes > header.header_bytes).then_some(header)
    }
}

fn read_adts_header(bytes: &[u8]) -> Option<Header> {
    let header = AdtsHeader::read(bytes)?;
    Some(Header {
        frame_bytes: header.frame_bytes,
        // The profile, the rate and the channels.
        signature: u16::from_be_bytes([bytes[2], bytes[3]]) & 0xfdc0,
    })
}

pub(super) fn adts_frame(data: Bytes) -> Result<CodedFrame, Fault> {
    match AdtsHeader::read(&data) {
        Some(header) if header.blocks == 1 => Ok(CodedFrame {
            format: header.config.format(ExternalCodec::Adts),
            data,
            header_bytes: header.header_bytes,
        }),
        _ => Err(Fault::fixed(
            "an ADTS frame holds several blocks of AAC, which is not supported",
        )),
    }
}
