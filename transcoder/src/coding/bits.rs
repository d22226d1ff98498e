//! Bits with their positions, so that part of a parameter set can be replaced. The library's reader
//! keeps none.

use std::ops::Range;

fn bit(bytes: &[u8], position: usize) -> Option<bool> {
    bytes
        .get(position / 8)
        .map(|byte| byte << (position % 8) & 0x80 != 0)
}

/// Each read gives `None` beyond the end.
pub(super) struct BitCursor<'a> {
    bytes: &'a [u8],
    pub position: usize,
}

impl BitCursor<'_> {
    pub(super) fn new(bytes: &[u8]) -> BitCursor<'_> {
        BitCursor { bytes, position: 0 }
    }

    pub(super) fn skip(&mut self, count: usize) {
        self.position += count;
    }

    pub(super) fn flag(&mut self) -> Option<bool> {
        self.position += 1;
        bit(self.bytes, self.position - 1)
    }

    pub(super) fn number(&mut self, width: u32) -> Option<u32> {
        let mut value = 0;
        for _ in 0..width {
            value = value << 1 | u32::from(self.flag()?);
        }
        Some(value)
    }

    /// An Exp-Golomb code, read as unsigned.
    pub(super) fn golomb(&mut self) -> Option<u32> {
        let mut zeros = 0;
        while !self.flag()? {
            zeros += 1;
        }
        Some(1u32.checked_shl(zeros)? - 1 + self.number(zeros)?)
    }

    pub(super) fn skip_golombs(&mut self, count: u32) -> Option<()> {
        for _ in 0..count {
            self.golomb()?;
        }
        Some(())
    }
}

#[derive(Default)]
pub(super) struct BitBuffer(Vec<bool>);

impl BitBuffer {
    pub(super) fn flag(&mut self, value: bool) {
        self.0.push(value);
    }

    pub(super) fn number(&mut self, width: u32, value: u32) {
        self.0
            .extend((0..width).rev().map(|place| value >> place & 1 != 0));
    }

    pub(super) fn golomb(&mut self, value: u32) {
        let code = value.saturating_add(1);
        self.number(code.ilog2(), 0);
        self.number(code.ilog2() + 1, code);
    }

    pub(super) fn copy(&mut self, source: &[u8], bits: Range<usize>) {
        self.0
            .extend(bits.filter_map(|position| bit(source, position)));
    }

    /// Zeros fill the last byte.
    pub(super) fn into_bytes(self) -> Vec<u8> {
        let byte = |bits: &[bool]| {
            bits.iter()
                .zip((0..8).rev())
                .map(|(&bit, place)| u8::from(bit) << place)
                .sum()
        };
        self.0.chunks(8).map(byte).collect()
    }
}
