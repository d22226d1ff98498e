//! A unit with the pictures that viewers get for it.

use std::sync::Arc;

use bytes::Bytes;
use mxf_klv::Unit;

use crate::coding::Parameters;

pub(crate) struct Frame {
    /// Gives the sound, the time, and the pictures' type and order.
    pub unit: Arc<Unit>,
    /// One for each rendition; none if the transcoder lost it.
    pub pictures: Vec<Bytes>,
    /// For each rendition, if this is a key frame and they are known.
    pub parameters: Option<Vec<Parameters>>,
    /// Its media time in frames, if it is the transcoder's, which had to know.
    pub place: Option<i64>,
}

/// The first picture track's element.
pub(crate) fn picture(unit: &Unit) -> Option<&Bytes> {
    Some(&unit.element(unit.header.format().picture()?)?.value)
}

impl Frame {
    pub(crate) fn is_key(&self) -> bool {
        self.unit.picture.is_key()
    }
}
