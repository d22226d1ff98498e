//! Unwraps AAC from LOAS and LATM (ISO/IEC 14496-3, 1.7.2 and 1.7.3).

use std::io;

use bytes::Bytes;
use symphonia_core::io::{BitReaderLtr, FiniteBitStream, ReadBitsLtr};

use super::aac::{AacConfig, skip_if_flagged};
use super::external::ExternalCodec;
use super::frame::{CodedFrame, Fault, Format};
use super::framer::{Header, Syntax};

const HEADER_BYTES: usize = 3;
/// Encoders repeat their configuration about twice a second.
const MAX_FRAMES_WITHOUT_CONFIG: u32 = 250;

pub(super) const LOAS: Syntax = Syntax {
    name: "LOAS",
    header_bytes: HEADER_BYTES,
    read_header,
};

fn read_header(bytes: &[u8]) -> Option<Header> {
    let &[0x56, high @ 0xe0..=0xff, low] = bytes.first_chunk()? else {
        return None;
    };
    let length = usize::from(u16::from_be_bytes([high & 0x1f, low]));
    (length > 0).then_some(Header {
        frame_bytes: HEADER_BYTES + length,
        signature: 0,
    })
}

struct MuxConfig {
    format: Format,
    subframes: u32,
}

#[derive(Default)]
pub(super) struct LatmReader {
    config: Option<MuxConfig>,
    frames_without_config: u32,
}

impl LatmReader {
    /// How many frames of AAC a LOAS frame holds.
    pub(super) fn subframes(&self) -> u32 {
        self.config.as_ref().map_or(1, |config| config.subframes)
    }

    /// The frames of AAC in a LOAS frame. There are none until a configuration has come.
    pub(super) fn read(&mut self, loas: &[u8]) -> Result<Vec<CodedFrame>, Fault> {
        let element = loas.get(HEADER_BYTES..).unwrap_or_default();
        let frames = self.read_element(element).map_err(|error| {
            Fault::fixed(match error.kind() {
                io::ErrorKind::Unsupported => "the LATM sound is not a single stream of AAC",
                _ => "a LATM frame is damaged",
            })
        })?;
        if self.frames_without_config > MAX_FRAMES_WITHOUT_CONFIG {
            return Err(Fault::fixed("the LATM sound never states its format"));
        }
        Ok(frames)
    }

    fn read_element(&mut self, element: &[u8]) -> io::Result<Vec<CodedFrame>> {
        let mut bits = BitReaderLtr::new(element);
        let has_same_config = bits.read_bool()?;
        if !has_same_config {
            self.config = Some(read_mux_config(element, &mut bits)?);
            self.frames_without_config = 0;
        }
        let Some(config) = &self.config else {
            self.frames_without_config = self.frames_without_config.saturating_add(1);
            return Ok(Vec::new());
        };
        let mut frames = Vec::new();
        for _ in 0..config.subframes {
            let length = read_payload_length(&mut bits)?;
            frames.push(CodedFrame {
                format: config.format.clone(),
                data: copy_bits(&mut bits, 8 * length)?,
                header_bytes: 0,
            });
        }
        Ok(frames)
    }
}

fn require(is_supported: bool) -> io::Result<()> {
    if is_supported {
        Ok(())
    } else {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// StreamMuxConfig (table 1.42).
fn read_mux_config(element: &[u8], bits: &mut BitReaderLtr<'_>) -> io::Result<MuxConfig> {
    let is_version_1 = bits.read_bool()?;
    if is_version_1 {
        let is_reserved_version = bits.read_bool()?;
        require(!is_reserved_version)?;
        let _buffer_fullness = read_value(bits)?;
    }
    let has_same_framing = bits.read_bool()?;
    let subframes = bits.read_bits_leq32(6)? + 1;
    let further_programs_and_layers = bits.read_bits_leq32(7)?;
    require(has_same_framing && further_programs_and_layers == 0)?;

    let stated_bits = if is_version_1 {
        Some(read_value(bits)?)
    } else {
        None
    };
    // Version 0 leaves the length of the AudioSpecificConfig to be found by reading it.
    let mut ahead = BitReaderLtr::new(element);
    ahead.ignore_bits((ahead.bits_left() - bits.bits_left()) as u32)?;
    let config = AacConfig::read(&mut ahead)?;
    require(is_version_1 || config.is_read_whole())?;
    let read_bits = (bits.bits_left() - ahead.bits_left()) as u32;
    let config_bytes = copy_bits(bits, stated_bits.unwrap_or(read_bits))?;

    let frame_length_type = bits.read_bits_leq32(3)?;
    require(frame_length_type == 0)?;
    let _buffer_fullness = bits.read_bits_leq32(8)?;
    let has_other_data = bits.read_bool()?;
    if has_other_data && is_version_1 {
        read_value(bits)?;
    } else if has_other_data {
        // Its length, in bytes that each follow a flag for one more.
        while bits.read_bits_leq32(9)? > 0xff {}
    }
    skip_if_flagged(bits, 8)?;
    Ok(MuxConfig {
        format: config.format(ExternalCodec::Aac(config_bytes)),
        subframes,
    })
}

/// LatmGetValue (table 1.43).
fn read_value(bits: &mut BitReaderLtr<'_>) -> io::Result<u32> {
    let bytes = bits.read_bits_leq32(2)? + 1;
    bits.read_bits_leq32(8 * bytes)
}

fn read_payload_length(bits: &mut BitReaderLtr<'_>) -> io::Result<u32> {
    let mut length = 0;
    loop {
        let part = bits.read_bits_leq32(8)?;
        length += part;
        if part < 255 {
            return Ok(length);
        }
    }
}

/// The last byte is padded with zeros.
fn copy_bits(bits: &mut BitReaderLtr<'_>, count: u32) -> io::Result<Bytes> {
    if u64::from(count) > bits.bits_left() {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let mut bytes = Vec::with_capacity(count.div_ceil(8) as usize);
    for _ in 0..count / 8 {
        bytes.push(bits.read_bits_leq32(8)? as u8);
    }
    let rest = count % 8;
    if rest > 0 {
        bytes.push((bits.read_bits_leq32(rest)? << (8 - rest)) as u8);
    }
    Ok(bytes.into())
}
