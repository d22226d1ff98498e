//! The tracks that are sent under one name. The first has that name, and the others `NAME.2` and so
//! on.

use std::sync::Arc;

use mxf_transcoder::{CmafError, Demuxer, Track};

/// The tracks of one header, and what splits its fragments among them.
pub(super) struct Multiplex {
    pub demuxer: Demuxer,
    pub tracks: Vec<Arc<Track>>,
}

impl Multiplex {
    pub(super) fn new(name: &str, demuxer: Demuxer) -> Result<Multiplex, CmafError> {
        let mut tracks = Vec::new();
        for (number, header) in (1..).zip(demuxer.headers()) {
            // These cannot clash with a name that is made from a path, since that has no dot.
            let name = if number == 1 {
                name.into()
            } else {
                format!("{name}.{number}")
            };
            tracks.push(Arc::new(Track::parse(&name, header)?));
        }
        Ok(Multiplex { demuxer, tracks })
    }
}
