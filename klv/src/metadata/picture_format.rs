//! What the descriptor of a picture track that we make is to say.

use super::colour::Colour;
use super::geometry::{Extent, Scan};

/// What a picture descriptor is to say. It has nothing that follows the bit rate, such as the level
/// of H.264, so that it stays the same throughout a take.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PictureFormat {
    /// How the pictures are coded.
    pub profile: PictureProfile,
    /// In pixels.
    pub across: Extent,
    /// In the lines of a whole frame.
    pub down: Extent,
    /// The width and the height of what is shown, such as 16 and 9.
    pub aspect: (u32, u32),
    /// An unknown scan is described as progressive.
    pub scan: Scan,
    /// Bits in a luma sample.
    pub depth: u8,
    /// Bits in an alpha sample, or zero.
    pub alpha_depth: u8,
    /// Luma samples for each chroma sample, across and down.
    pub subsampling: (u8, u8),
    /// Where the chroma of 4:2:0 lies, as `Chroma420SampleLocType` of ITU-T H.273.
    pub chroma_location: u8,
    /// A code that MXF has no label for is left out.
    pub colour: Colour,
    /// Whether black and white are at the ends of the code range.
    pub is_full_range: bool,
}

/// A codec, and which of its profiles is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PictureProfile {
    /// With start codes.
    H264 {
        /// `profile_idc`.
        profile: u8,
        /// The byte of constraint flags that follows it.
        constraints: u8,
        /// `max_num_reorder_frames`, if that is known.
        reorder_depth: Option<u8>,
    },
    /// With start codes.
    Hevc {
        /// `general_profile_idc`.
        profile: u8,
        /// `general_intra_constraint_flag`.
        is_intra: bool,
        /// `sps_max_num_reorder_pics`.
        reorder_depth: u8,
    },
    /// MPEG-1.
    Mpeg1,
    /// With its `profile_and_level_indication`.
    Mpeg2(u8),
    /// With the code of its QuickTime sample entry, such as `apch`.
    ProRes([u8; 4]),
    /// Uncompressed 8-bit 4:2:2, with any fields interleaved.
    Uyvy,
    /// The same in 10 bits, with each line padded to a multiple of 48 pixels.
    V210,
}

impl PictureFormat {
    /// Progressive pictures of square pixels, all of them shown, in limited range. They are 8-bit
    /// 4:2:0, or what 4:2:2 is in ProRes and uncompressed pictures.
    pub fn new(profile: PictureProfile, width: u32, height: u32) -> PictureFormat {
        let whole = |length| Extent {
            stored: length,
            shown: length,
            ..Extent::default()
        };
        let (depth, subsampling) = match profile {
            PictureProfile::ProRes(_) | PictureProfile::V210 => (10, (2, 1)),
            PictureProfile::Uyvy => (8, (2, 1)),
            _ => (8, (2, 2)),
        };
        PictureFormat {
            profile,
            across: whole(width),
            down: whole(height),
            aspect: (width, height),
            scan: Scan::Progressive,
            depth,
            alpha_depth: 0,
            subsampling,
            chroma_location: 0,
            colour: Colour::default(),
            is_full_range: false,
        }
    }

    pub(super) fn is_interlaced(&self) -> bool {
        matches!(self.scan, Scan::Interlaced | Scan::BottomFieldFirst)
    }

    pub(super) fn is_uncompressed(&self) -> bool {
        matches!(self.profile, PictureProfile::Uyvy | PictureProfile::V210)
    }
}
