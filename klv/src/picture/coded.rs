//! What a picture's own headers say, before its display position is known.

use super::properties::{Access, Picture, PictureKind};

/// What a picture's own headers say of its order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PictureOrder {
    /// Rises in display order.
    pub count: i64,
    /// Whether counts start again here, after all earlier pictures have been shown.
    pub restarts: bool,
    /// The most pictures that are stored before another and shown after it.
    pub depth: usize,
    /// Whether counts run 0, 1, 2 from a restart. H.264 leaves both the start and the step open.
    pub consecutive: bool,
}

/// One picture's headers, before its display order is known.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CodedPicture {
    pub picture: Picture,
    /// `None` for a picture shown where it is stored.
    pub order: Option<PictureOrder>,
    /// Whether it is shown in whatever place the others leave.
    pub is_unplaced: bool,
    /// Whether it is shown where it is stored, even inside a run.
    pub is_padding: bool,
}

impl CodedPicture {
    pub(super) fn new(picture: Picture, order: Option<PictureOrder>) -> CodedPicture {
        CodedPicture {
            picture,
            order,
            is_unplaced: false,
            is_padding: false,
        }
    }

    /// A long-GOP picture that is lost, or whose headers cannot be read.
    pub(crate) fn unplaced(is_key: bool) -> CodedPicture {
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
        CodedPicture {
            picture: if is_key { key } else { dependent },
            order: None,
            is_unplaced: true,
            is_padding: false,
        }
    }

    /// A picture of ours, for a frame that the encoder left out.
    pub(crate) fn padding() -> CodedPicture {
        let picture = Picture {
            kind: PictureKind::P,
            access: Access::None,
            ..Picture::default()
        };
        CodedPicture {
            is_padding: true,
            ..CodedPicture::new(picture, None)
        }
    }
}
