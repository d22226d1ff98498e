//! A unit with the H.264 that viewers get for it.

use std::sync::Arc;

use bytes::Bytes;
use mxf_klv::Unit;

use crate::avc::Parameters;

pub(crate) struct Frame {
    /// Gives the sound, the time, and the pictures' type and order.
    pub unit: Arc<Unit>,
    /// One for each rendition, as Annex B; none if the picture is lost.
    pub pictures: Vec<Bytes>,
}

/// The first picture track's element.
pub(crate) fn picture(unit: &Unit) -> Option<&Bytes> {
    Some(&unit.element(unit.header.format().picture()?)?.value)
}

impl Frame {
    pub(crate) fn rewrapped(unit: Arc<Unit>) -> Frame {
        Frame { pictures: picture(&unit).into_iter().cloned().collect(), unit }
    }

    pub(crate) fn is_key(&self) -> bool {
        self.unit.picture.is_key()
    }

    /// Each rendition's, if all carry theirs.
    pub(crate) fn parameters(&self) -> Option<Vec<Parameters>> {
        self.pictures.first()?;
        self.pictures.iter().map(|picture| Parameters::read(picture)).collect()
    }
}
