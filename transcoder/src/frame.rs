//! A unit with the pictures that viewers get for it.

use std::sync::Arc;

use bytes::Bytes;
use mxf_klv::Unit;

use crate::coding::ParameterSets;

pub(crate) struct Frame {
    /// Gives the sound, the time, and the pictures' type and order.
    pub unit: Arc<Unit>,
    /// One for each rendition; none if the transcoder lost it.
    pub pictures: Vec<Bytes>,
    /// Each rendition's parameter sets, if this is a key frame and they are known.
    pub parameter_sets: Option<Vec<ParameterSets>>,
    /// Its media time in frames, if it was transcoded. The transcoder needs that in advance.
    pub position: Option<i64>,
}

/// The first picture track's element.
pub(crate) fn picture(unit: &Unit) -> Option<&Bytes> {
    Some(&unit.element(unit.header.format().picture()?)?.value)
}

impl Frame {
    pub(crate) fn is_key(&self) -> bool {
        self.unit.picture.is_key()
    }

    pub(crate) fn is_transcoded(&self) -> bool {
        self.position.is_some()
    }

    /// The memory that it adds to an open segment, which holds nothing of a transcoded unit.
    pub(crate) fn held_bytes(&self) -> usize {
        let picture_bytes: usize = self.pictures.iter().map(Bytes::len).sum();
        if self.is_transcoded() {
            picture_bytes
        } else {
            self.unit.size() + picture_bytes
        }
    }
}
