//! Reads the fields of a header. Each method gives `None` past the end.

use std::borrow::Cow;

use h264_reader::rbsp::{BitRead, BitReader, decode_nal};

use super::syntax::without_padding;

pub(super) struct Bits<'a>(BitReader<&'a [u8]>);

impl<'a> Bits<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Bits<'a> {
        Bits(BitReader::new(bytes))
    }

    pub(super) fn flag(&mut self) -> Option<bool> {
        self.0.read_bit("").ok()
    }

    /// Of up to 32 bits.
    pub(super) fn number(&mut self, count: u32) -> Option<u32> {
        self.0.read_var(count, "").ok()
    }

    pub(super) fn byte(&mut self) -> Option<u8> {
        self.0.read_var(8, "").ok()
    }

    pub(super) fn skip(&mut self, count: u32) -> Option<()> {
        self.0.skip(count, "").ok()
    }

    pub(super) fn golomb(&mut self) -> Option<u32> {
        self.0.read_ue("").ok()
    }

    pub(super) fn signed_golomb(&mut self) -> Option<i32> {
        self.0.read_se("").ok()
    }

    /// `None` above `limit` too.
    pub(super) fn golomb_to(&mut self, limit: u32) -> Option<u32> {
        self.golomb().filter(|&value| value <= limit)
    }

    pub(super) fn skip_golombs(&mut self, count: u32) -> Option<()> {
        for _ in 0..count {
            self.golomb()?;
        }
        Some(())
    }
}

/// What follows a NAL unit's header of `header_bytes`, without emulation prevention.
pub(super) fn payload(nal: &[u8], header_bytes: usize) -> Option<Cow<'_, [u8]>> {
    let nal = without_padding(nal);
    if nal.len() <= header_bytes {
        return None;
    }
    // The library passes over one byte of header itself.
    decode_nal(&nal[header_bytes - 1..]).ok()
}

/// As [`payload`], but only as much as the first fields of a slice header can take.
pub(super) fn payload_start(nal: &[u8], header_bytes: usize) -> Option<Cow<'_, [u8]>> {
    payload(&nal[..nal.len().min(32)], header_bytes)
}
