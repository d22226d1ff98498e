//! How a picture depends on its neighbours, and where it is shown among them.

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

/// A unit's place among its neighbours. The default is that of an intra-only codec, or of sound and
/// data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Picture {
    /// How it is predicted.
    pub kind: PictureKind,
    /// Whether decoding can start here.
    pub access: Access,
    /// Its position in display order, less its position as stored.
    pub display_offset: i32,
    /// Whether the pictures up to here leave no hole in display order, so that a file may end after
    /// it.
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
    /// Whether a file that ends with its run is to hide the picture shown at this place.
    pub is_rollout: bool,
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
            is_rollout: false,
        }
    }
}

impl Picture {
    /// Whether a file or a segment can start here.
    pub fn is_key(&self) -> bool {
        self.access != Access::None
    }

    /// How many units a file that starts here stores before the first one it shows. Unless the unit
    /// was made by [`Unit::with_precharge`](crate::Unit::with_precharge), they are the pictures
    /// that cannot be decoded from here.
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
