//! Picture type and display order, read from the bitstream: a sender's index comes late and is sometimes wrong.

mod decodability;
mod h264;
mod h264_skip;
mod hevc;
mod mpeg2;
mod nal;
mod order;

pub use decodability::Decodability;
pub use hevc::HevcSequence;
pub use nal::nal_units;
pub(crate) use order::Reorder;

use crate::metadata::{Codec, Track};

/// How a picture is predicted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PictureKind {
    /// From itself alone.
    #[default]
    I,
    /// From one direction.
    P,
    /// From up to two.
    B,
}

/// Whether decoding can start at a picture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// Yes, and every picture stored after it decodes.
    #[default]
    Closed,
    /// Yes, but those stored after it and shown before it need the GOP before.
    Open,
    /// No.
    None,
}

/// A unit's place among its neighbours. The default is that of an intra-only codec, or of sound and data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Picture {
    /// How it is predicted.
    pub kind: PictureKind,
    /// Whether decoding can start here.
    pub access: Access,
    /// Its position in display order, less its position as stored.
    pub display_offset: i32,
    /// Whether the pictures up to here leave no hole in display order, so that a file may end after it.
    pub completes_order: bool,
    /// Whether it carries a sequence header or parameter sets.
    pub(crate) has_parameters: bool,
    pub(crate) is_idr: bool,
    /// Whether a loss before it leaves its display offset a guess.
    pub(crate) is_place_unsure: bool,
    /// Whether it has no slice or picture header that can be read.
    pub(crate) is_unreadable: bool,
    /// Whether it stands in for a picture of the last run, which the stream stopped before.
    pub(crate) fills_last_run: bool,
    /// Units that a file which starts here is to hide, since another file shows them.
    pub(crate) lead_in: u32,
}

impl Default for Picture {
    fn default() -> Picture {
        Picture {
            kind: PictureKind::I,
            access: Access::Closed,
            display_offset: 0,
            completes_order: true,
            has_parameters: false,
            is_idr: false,
            is_place_unsure: false,
            is_unreadable: false,
            fills_last_run: false,
            lead_in: 0,
        }
    }
}

impl Picture {
    /// Whether a file or a segment can start here.
    pub fn is_key(&self) -> bool {
        self.access != Access::None
    }

    /// How many units a file that starts here stores before the first one it shows. Unless the unit was made by
    /// [`Unit::with_precharge`](crate::Unit::with_precharge), they are the pictures that cannot be decoded from here.
    pub fn precharge(&self) -> i64 {
        self.undecodable_leaders().max(self.lead_in.into())
    }

    /// How many pictures are shown before this one, and need the GOP before.
    pub(crate) fn undecodable_leaders(&self) -> i64 {
        if self.access == Access::Open {
            self.display_offset.max(0).into()
        } else {
            0
        }
    }
}

/// What a picture's own headers say of its order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Order {
    /// Rises in display order.
    count: i64,
    /// Whether counts start again here, after all earlier pictures have been shown.
    restarts: bool,
    /// The most pictures that are stored before another and shown after it.
    depth: usize,
    /// Whether counts run 0, 1, 2 from a restart. H.264 leaves both the start and the step open.
    consecutive: bool,
}

/// One picture's headers, before its display order is known.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Coded {
    pub picture: Picture,
    /// `None` for a picture shown where it is stored.
    pub order: Option<Order>,
    /// Whether it is shown in whatever place the others leave.
    pub is_unplaced: bool,
}

impl Coded {
    fn new(picture: Picture, order: Option<Order>) -> Coded {
        Coded {
            picture,
            order,
            is_unplaced: false,
        }
    }

    /// A long-GOP picture that is lost, or whose headers cannot be read.
    pub(crate) fn unplaced(is_key: bool) -> Coded {
        let dependent = Picture {
            kind: PictureKind::P,
            access: Access::None,
            is_unreadable: true,
            ..Picture::default()
        };
        let key = Picture {
            access: Access::Open,
            has_parameters: true,
            ..Picture::default()
        };
        Coded {
            picture: if is_key { key } else { dependent },
            order: None,
            is_unplaced: true,
        }
    }
}

/// Reads the pictures of one track, in stored order.
#[derive(Default)]
pub(crate) struct Parser {
    h264: h264::Parser,
    hevc: hevc::Parser,
    mpeg2: mpeg2::Parser,
}

impl Parser {
    /// The error completes "the picture at such a timecode ...".
    pub(crate) fn read(
        &mut self,
        track: &Track,
        element: Option<&[u8]>,
    ) -> Result<Coded, &'static str> {
        let element = element.ok_or("is missing from its edit unit");
        match track.codec {
            Codec::H264 => self.h264.read(element?, track.is_avc_intra()),
            Codec::Hevc => self.hevc.read(element?),
            Codec::Mpeg2 => self.mpeg2.read(element?),
            _ => Ok(Coded::default()),
        }
    }

    /// A picture with this order `count` that may come next, and shows nothing new; `None` if none can be made.
    pub(crate) fn repeat(&self, track: &Track, count: i64) -> Option<Vec<u8>> {
        if track.codec == Codec::H264 {
            self.h264.repeat(count)
        } else {
            None
        }
    }
}
