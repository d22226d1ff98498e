//! Reads a ProRes frame header (RDD 36, 5.1.1).

use mxf_klv::{PictureProfile, Rate, Scan};

use super::format::{self, Sequence};
use super::frame::Fault;

/// From `frame_rate_code` 1 on.
#[rustfmt::skip]
const RATES: [(u32, u32); 11] = [
    (24000, 1001), (24, 1), (25, 1), (30000, 1001), (30, 1), (50, 1), (60000, 1001), (60, 1),
    (100, 1), (120_000, 1001), (120, 1),
];
const CHROMA_444: u8 = 3;
const UNREADABLE: Fault = "has a frame whose header cannot be read";

/// `code` is that of the track's sample entry.
pub(super) fn read_frame_header(code: [u8; 4], frame: &[u8]) -> Result<Sequence, Fault> {
    let header: &[u8; 26] = frame.first_chunk().ok_or(UNREADABLE)?;
    if header[4..8] != *b"icpf" {
        return Err(UNREADABLE);
    }
    let length = |at: usize| u32::from(u16::from_be_bytes([header[at], header[at + 1]]));
    let scan = match header[20] >> 2 & 3 {
        1 => Scan::Interlaced,
        2 => Scan::BottomFieldFirst,
        _ => Scan::Progressive,
    };
    let size = (length(16), length(18));
    let has_fields = scan != Scan::Progressive;
    let mut format =
        format::padded(PictureProfile::ProRes(code), size, has_fields).ok_or(UNREADABLE)?;
    format.scan = scan;
    if header[20] >> 6 == CHROMA_444 {
        format.subsampling = (1, 1);
        format.depth = 12;
    }
    format.aspect = match header[21] >> 4 {
        2 => (4, 3),
        3 => (16, 9),
        _ => format.aspect,
    };
    format.colour = format::ycbcr_colour([header[22], header[23], header[24]]);
    format.alpha_depth = match header[25] & 0x0f {
        1 => 8,
        2 => 16,
        _ => 0,
    };
    let stated_rate = RATES.get(usize::from(header[21] & 0x0f).wrapping_sub(1));
    let rate = stated_rate.and_then(|&(frames, seconds)| Rate::new(frames, seconds));
    Ok(Sequence { format, rate })
}
