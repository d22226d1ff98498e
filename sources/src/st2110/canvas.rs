//! A frame of pixel groups as ST 2110-20 sends them, and its repacking for MXF.

/// Two black pixels.
const BLACK_8: [u8; 4] = [0x80, 0x10, 0x80, 0x10];
const BLACK_10: [u8; 5] = [0x80, 0x04, 0x08, 0x00, 0x40];
/// v210 pads each row to a multiple of 48 pixels, which take 128 bytes.
const V210_ROW_PIXELS: usize = 48;
const V210_ROW_BYTES: usize = 128;

/// It is painted over and never cleared, so whatever a frame lacks is left from the one before.
pub(super) struct Canvas {
    width: usize,
    is_ten_bit: bool,
    group_bytes: usize,
    row_bytes: usize,
    bytes: Vec<u8>,
}

impl Canvas {
    pub(super) fn new(width: usize, height: usize, is_ten_bit: bool) -> Canvas {
        let black: &[u8] = if is_ten_bit { &BLACK_10 } else { &BLACK_8 };
        Canvas {
            width,
            is_ten_bit,
            group_bytes: black.len(),
            row_bytes: width / 2 * black.len(),
            bytes: black.repeat(width / 2 * height),
        }
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Says whether `groups` reach the end of their row; `None` if they do not fit.
    pub(super) fn paint(&mut self, row: usize, offset: usize, groups: &[u8]) -> Option<bool> {
        if !offset.is_multiple_of(2) || !groups.len().is_multiple_of(self.group_bytes) {
            return None;
        }
        let start = offset / 2 * self.group_bytes;
        let end = start + groups.len();
        let row = self.bytes.chunks_exact_mut(self.row_bytes).nth(row)?;
        row.get_mut(start..end)?.copy_from_slice(groups);
        Some(end == self.row_bytes)
    }

    /// v210, or UYVY, which is how 8-bit groups come.
    pub(super) fn to_frame(&self) -> Vec<u8> {
        if !self.is_ten_bit {
            return self.bytes.clone();
        }
        let rows = self.bytes.chunks_exact(self.row_bytes);
        let stride = self.width.div_ceil(V210_ROW_PIXELS) * V210_ROW_BYTES;
        let mut frame = vec![0; rows.len() * stride];
        for (row, packed) in rows.zip(frame.chunks_exact_mut(stride)) {
            let (blocks, rest) = row.as_chunks();
            let (places, _) = packed.as_chunks_mut();
            for (block, place) in blocks.iter().zip(places.iter_mut()) {
                *place = v210_block(block);
            }
            if !rest.is_empty() {
                let mut block = [0; 15];
                block[..rest.len()].copy_from_slice(rest);
                places[blocks.len()] = v210_block(&block);
            }
        }
        frame
    }
}

/// Six pixels. Their twelve samples keep their order, but go three to a word from its low end.
#[inline(always)]
fn v210_block(block: &[u8; 15]) -> [u8; 16] {
    let [a, b, c, d, e, f, g, h, i, j, k, l, m, n, o] = *block;
    let first = two_words(u64::from_be_bytes([a, b, c, d, e, f, g, h]) >> 4);
    let second = two_words(u64::from_be_bytes([h, i, j, k, l, m, n, o]));
    (u128::from(second) << 64 | u128::from(first)).to_le_bytes()
}

/// From six samples in the low 60 bits, the first highest.
#[inline(always)]
fn two_words(samples: u64) -> u64 {
    const LOWEST: u64 = 0x3ff << 32 | 0x3ff;
    let words = samples << 32 | samples >> 30 & 0x3fff_ffff;
    words >> 20 & LOWEST | words & LOWEST << 10 | (words & LOWEST) << 20
}
