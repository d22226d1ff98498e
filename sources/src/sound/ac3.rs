//! The sync frames of AC-3 and E-AC-3 (ATSC A/52, 5.3 and annex E).

use bytes::Bytes;
use symphonia_core::checksum::Crc16Ansi;
use symphonia_core::io::Monitor;

use super::external::ExternalCodec;
use super::frame::{CodedFrame, Format};
use super::framer::{Header, Syntax};
use crate::packet::Time;

const HEADER_BYTES: usize = 7;
const SAMPLE_RATES: [u32; 3] = [48_000, 44_100, 32_000];
/// In kilobits a second, by half of `frmsizecod` (table 5.18).
const BITRATES: [u32; 19] = [
    32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640,
];
const BLOCK_SAMPLES: u32 = 256;
const MAX_DEPENDENT_SUBSTREAMS: u8 = 8;

pub(super) const AC3: Syntax = Syntax {
    name: "AC-3",
    header_bytes: HEADER_BYTES,
    read_header,
};

/// E.2.3.1.1 and E.2.3.1.2.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Substream {
    /// The core of the first program.
    Main,
    /// More channels for the independent substream before it.
    Dependent,
    OtherProgram,
}

pub(super) struct SyncFrame {
    pub substream: Substream,
    pub format: Format,
    frame_bytes: usize,
}

impl SyncFrame {
    pub(super) fn read(bytes: &[u8]) -> Option<SyncFrame> {
        let bytes: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        if bytes[..2] != [0x0b, 0x77] {
            return None;
        }
        match bytes[5] >> 3 {
            0..=8 => SyncFrame::read_plain(bytes),
            11..=16 => SyncFrame::read_enhanced(bytes),
            _ => None,
        }
    }

    fn read_plain(bytes: &[u8; HEADER_BYTES]) -> Option<SyncFrame> {
        let sample_rate = *SAMPLE_RATES.get(usize::from(bytes[4] >> 6))?;
        let size_code = bytes[4] & 0x3f;
        let bitrate = 1000 * BITRATES.get(usize::from(size_code / 2))?;
        let frame_samples = 6 * BLOCK_SAMPLES;
        let padding = u32::from(sample_rate == 44_100 && size_code % 2 == 1);
        let words = frame_samples / 16 * bitrate / sample_rate + padding;
        let mode = bytes[6] >> 5;
        // Between the mode and the LFE flag lie two bits for each of these that the mode has.
        let has_centre_level = mode & 1 != 0 && mode != 1;
        let has_surround_level = mode & 4 != 0;
        let is_stereo = mode == 2;
        let fields =
            u8::from(has_centre_level) + u8::from(has_surround_level) + u8::from(is_stereo);
        let lfe = bytes[6] >> (4 - 2 * fields) & 1;
        Some(SyncFrame {
            substream: Substream::Main,
            format: Format {
                name: "AC-3",
                sample_rate,
                frame_samples,
                layout: mode << 1 | lfe,
                external: Some(ExternalCodec::Ac3),
                builtin: None,
            },
            frame_bytes: 2 * words as usize,
        })
    }

    fn read_enhanced(bytes: &[u8; HEADER_BYTES]) -> Option<SyncFrame> {
        let substream = match (bytes[2] >> 6, bytes[2] >> 3 & 7) {
            (0 | 2, 0) => Substream::Main,
            (0 | 2, _) => Substream::OtherProgram,
            (1, _) => Substream::Dependent,
            _ => return None,
        };
        let second_code = usize::from(bytes[4] >> 4 & 3);
        let (sample_rate, blocks) = match SAMPLE_RATES.get(usize::from(bytes[4] >> 6)) {
            Some(&rate) => (rate, [1, 2, 3, 6][second_code]),
            None => (SAMPLE_RATES.get(second_code)? / 2, 6),
        };
        let words = usize::from(u16::from_be_bytes([bytes[2] & 7, bytes[3]])) + 1;
        (2 * words > HEADER_BYTES).then_some(SyncFrame {
            substream,
            format: Format {
                name: "E-AC-3",
                sample_rate,
                frame_samples: blocks * BLOCK_SAMPLES,
                layout: bytes[4] & 15,
                external: Some(ExternalCodec::Eac3),
                builtin: None,
            },
            frame_bytes: 2 * words,
        })
    }
}

fn read_header(bytes: &[u8]) -> Option<Header> {
    let frame = SyncFrame::read(bytes)?;
    Some(Header {
        frame_bytes: frame.frame_bytes,
        // Substreams differ in all else, and the checksum guards against a false format.
        signature: frame.format.sample_rate as u16,
    })
}

/// FFmpeg would hide a damaged frame behind a repeat of the one before (7.10.1).
pub(super) fn is_intact(frame: &[u8]) -> bool {
    let mut crc = Crc16Ansi::new(0);
    crc.process_buf_bytes(frame.get(2..).unwrap_or_default());
    crc.crc() == 0
}

/// Holds a frame of the main substream until its dependent ones have come.
#[derive(Default)]
pub(super) struct SubstreamJoiner {
    held: Option<(Time, CodedFrame)>,
    dependents: u8,
    /// Whether the latest frame had any. If not, the next is not held beyond its packet.
    pub expects_dependents: bool,
}

impl SubstreamJoiner {
    pub(super) fn hold(&mut self, time: Time, format: Format, data: Bytes) {
        let frame = CodedFrame {
            format,
            data,
            header_bytes: 0,
        };
        self.held = Some((time, frame));
        self.dependents = 0;
    }

    pub(super) fn add_dependent(&mut self, data: &[u8]) {
        self.expects_dependents = true;
        if let Some((_, frame)) = &mut self.held
            && self.dependents < MAX_DEPENDENT_SUBSTREAMS
        {
            self.dependents += 1;
            frame.data = Bytes::from([&frame.data, data].concat());
            frame.format.external = Some(ExternalCodec::Eac3);
        }
    }

    pub(super) fn take(&mut self) -> Option<(Time, CodedFrame)> {
        let (time, mut frame) = self.held.take()?;
        self.expects_dependents = self.dependents > 0;
        // More channels are another format.
        frame.format.layout |= self.dependents << 4;
        Some((time, frame))
    }
}
