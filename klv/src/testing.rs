//! Small streams for this crate's unit tests.

use std::sync::Arc;
use std::time::SystemTime;

use crate::{DataTrack, Header, Klv, Rate, Timecode, Ul, Unit};

const ELEMENT: Ul = Ul::new(0x060e2b34_01020101_0d010301_17010201);

/// `count` data units at 25 a second from 10:00:00:00.
pub(crate) fn units(count: usize) -> Vec<Unit> {
    let start = Timecode::new(900_000, 25, false);
    let track = DataTrack {
        name: "data".into(),
        element: ELEMENT,
        container: Ul::default(),
    };
    let header =
        Arc::new(Header::for_data(&[track], Rate::new(25, 1).unwrap(), start, None).unwrap());
    let unit = |index: usize| {
        let elements = vec![Klv::new(ELEMENT, index.to_be_bytes().to_vec())];
        Unit::new(
            header.clone(),
            start.plus(index as i64),
            elements,
            SystemTime::UNIX_EPOCH,
        )
    };
    (0..count).map(unit).collect()
}
