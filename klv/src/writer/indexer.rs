//! Makes index entries from what the bitstream said of each picture.

use crate::index::{IndexEntry, flag};
use crate::metadata::Codec;
use crate::picture::{Access, Picture, PictureKind};
use crate::unit::Unit;

/// A segment's slice count has one byte.
const MAX_SLICES: usize = 255;

#[derive(Clone, Copy)]
struct KeyFrame {
    stored: i64,
    shown: i64,
    access: Access,
}

#[derive(Default)]
pub(super) struct Indexer {
    /// The position of the first entry held.
    start: i64,
    /// Each entry, with its picture's display offset.
    held: Vec<(IndexEntry, i32)>,
    key: Option<KeyFrame>,
    previous_key: Option<KeyFrame>,
}

impl Indexer {
    /// Units indexed so far.
    pub(super) fn position(&self) -> i64 {
        self.start + self.held.len() as i64
    }

    /// Units that no segment covers yet.
    pub(super) fn pending(&self) -> i64 {
        self.held.len() as i64
    }

    pub(super) fn add(&mut self, unit: &Unit, stream_offset: u64) {
        let picture = unit.picture;
        let stored = self.position();
        let shown = stored + i64::from(picture.display_offset);
        if picture.is_key() {
            self.previous_key = self.key;
            self.key = Some(KeyFrame {
                stored,
                shown,
                access: picture.access,
            });
        }
        // A picture that is shown before its key frame leads it.
        let led_key = self.key.filter(|key| shown < key.shown);
        let led_access = led_key.map(|key| key.access);
        let anchor = if led_access == Some(Access::Open) {
            self.previous_key.or(self.key)
        } else {
            self.key
        };
        let to_anchor = anchor.map_or(0, |key| key.stored) - stored;

        let mut flags = picture_flags(&picture, led_access == Some(Access::Closed));
        if to_anchor < i8::MIN.into() {
            flags |= flag::OFFSET_OVERFLOW;
        }
        let (slices, reordered_elements) = slices(unit);
        let key_frame_offset = to_anchor.max(i8::MIN.into()) as i8;
        let entry = IndexEntry {
            temporal_offset: 0,
            key_frame_offset,
            flags,
            stream_offset,
            slices,
            reordered_elements,
        };
        self.held.push((entry, picture.display_offset));
    }

    /// The entries not taken yet, and the position of the first.
    pub(super) fn take(&mut self) -> (i64, Vec<IndexEntry>) {
        let (mut entries, offsets): (Vec<IndexEntry>, Vec<i32>) = self.held.drain(..).unzip();
        // A temporal offset stands in the entry of the position at which its picture is shown.
        for (stored, offset) in offsets.into_iter().enumerate() {
            if let Some(shown) = stored.checked_add_signed(offset as isize)
                && let Some(entry) = entries.get_mut(shown)
            {
                entry.temporal_offset = -offset as i8;
            }
        }
        let start = self.start;
        self.start += entries.len() as i64;
        (start, entries)
    }
}

fn picture_flags(picture: &Picture, leads_closed_gop: bool) -> u8 {
    let mut flags = match picture.kind {
        PictureKind::I => 0,
        PictureKind::P => flag::P_PICTURE,
        PictureKind::B if leads_closed_gop => flag::B_PICTURE & !flag::FORWARD_PREDICTION,
        PictureKind::B => flag::B_PICTURE,
    };
    if picture.is_key() && picture.undecodable_leaders() == 0 {
        flags |= flag::RANDOM_ACCESS;
    }
    if picture.has_parameters {
        flags |= flag::SEQUENCE_HEADER;
    }
    if picture.is_idr {
        flags |= flag::IDR;
    }
    flags
}

/// Where each element but the first starts, and which are long-GOP pictures. A system item's packs
/// count as one.
fn slices(unit: &Unit) -> (Vec<u32>, Vec<usize>) {
    let tracks = unit.header.format().tracks.iter();
    let long_gop =
        tracks.filter(|track| matches!(track.codec, Codec::H264 | Codec::Hevc | Codec::Mpeg2));
    let mut slices = Vec::new();
    let mut reordered = Vec::new();
    let mut offset = 0;
    for element in &unit.elements {
        if offset > 0 && !element.key.is_system_item() && slices.len() < MAX_SLICES {
            slices.push(offset as u32);
        }
        if long_gop.clone().any(|track| track.holds(&element.key)) {
            reordered.push(slices.len());
        }
        offset += element.size();
    }
    (slices, reordered)
}
