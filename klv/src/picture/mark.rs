//! Marks the pictures that we make, so that a later reader does not take them for the sender's.

use bytes::Bytes;

/// An access unit delimiter and nothing else. Repeating a coded picture would disturb the decoder's
/// references, and spoil whole pictures that do not depend on the lost one.
pub(crate) const EMPTY_H264: &[u8] = &[0, 0, 0, 1, 0x09, 0xf0];
pub(crate) const EMPTY_HEVC: &[u8] = &[0, 0, 0, 1, 0x46, 0x01, 0x50];

/// Where a unit's picture came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PictureOrigin {
    /// The sender's, or one that has the same place in its GOP.
    Own,
    /// An earlier key frame, whose order count says nothing of this place.
    OldKey,
    /// Something that keeps the place of a lost picture, wherever the others leave one.
    Filler,
    /// Something that is shown where it is stored, since the encoder left a frame out there.
    Padding,
}

impl PictureOrigin {
    /// Stuffing, which H.262 and Annex B allow before a start code.
    fn zero_count(self) -> usize {
        match self {
            PictureOrigin::OldKey => 23,
            PictureOrigin::Padding => 27,
            PictureOrigin::Own | PictureOrigin::Filler => 19,
        }
    }

    pub(crate) fn marked_in(picture: &[u8]) -> Option<PictureOrigin> {
        let zero_count = picture.iter().take(32).position(|&byte| byte != 0)?;
        if picture[zero_count] != 1 {
            return None;
        }
        [
            PictureOrigin::OldKey,
            PictureOrigin::Filler,
            PictureOrigin::Padding,
        ]
        .into_iter()
        .find(|origin| origin.zero_count() == zero_count)
    }

    pub(crate) fn mark(self, picture: &[u8]) -> Bytes {
        let start = picture.iter().position(|&byte| byte != 0).unwrap_or(0);
        let stuffing = vec![0; self.zero_count()];
        [&stuffing, &picture[start..]].concat().into()
    }
}
