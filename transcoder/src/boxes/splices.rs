//! Finds SCTE-35 splices in `emib` and `emsg` boxes, whoever wrote them.

use std::time::Duration;

use mp4_atom::{Emib, Emsg, EmsgTimestamp};
use mxf_klv::Rate;

use super::tree::{BoxRef, boxes};
use crate::timed::{SPLICE_SCHEME, Splice};

/// The year 2200, which leaves room for sums in nanoseconds.
pub(super) const MAX_MEDIA_TIME: Duration = Duration::from_secs(230 * 365 * 86_400);
const MAX_SPLICES: usize = 16;
/// The limit on a `splice_info_section`.
const MAX_SECTION_BYTES: usize = 4096;
const UNKNOWN_DURATION: u32 = u32::MAX;

/// What both kinds of box say.
struct EventBox {
    timescale: Rate,
    start: i64,
    duration: u32,
    id: u32,
    scheme: String,
    data: Vec<u8>,
}

/// Adds the splices in `bytes` to `splices`. If `bytes` are a sample, it starts at `sample_time`.
pub(super) fn collect_splices(
    bytes: &[u8],
    track_timescale: Rate,
    sample_time: Option<i64>,
    splices: &mut Vec<Splice>,
) {
    for node in boxes(bytes).unwrap_or_default() {
        let event = match &node.kind {
            b"emib" => read_emib(node, track_timescale, sample_time),
            _ => read_emsg(node, track_timescale, sample_time),
        };
        if let Some(splice) = event.and_then(EventBox::into_splice)
            && splices.len() < MAX_SPLICES
            && !splices.contains(&splice)
        {
            splices.push(splice);
        }
    }
}

fn read_emib(
    node: BoxRef<'_>,
    track_timescale: Rate,
    sample_time: Option<i64>,
) -> Option<EventBox> {
    let emib = node.decode::<Emib>().ok()?;
    Some(EventBox {
        timescale: track_timescale,
        start: sample_time?.checked_add(emib.presentation_time_delta)?,
        duration: emib.event_duration,
        id: emib.id,
        scheme: emib.scheme_id_uri,
        data: emib.message_data,
    })
}

fn read_emsg(
    node: BoxRef<'_>,
    track_timescale: Rate,
    sample_time: Option<i64>,
) -> Option<EventBox> {
    let emsg = node.decode::<Emsg>().ok()?;
    let timescale = Rate::new(emsg.timescale, 1)?;
    let start = match emsg.presentation_time {
        EmsgTimestamp::Absolute(start) => start.try_into().ok()?,
        EmsgTimestamp::Relative(delta) => {
            let base = track_timescale.rescale(sample_time?, timescale);
            base.checked_add(delta.into())?
        }
    };
    Some(EventBox {
        timescale,
        start,
        duration: emsg.event_duration,
        id: emsg.id,
        scheme: emsg.scheme_id_uri,
        data: emsg.message_data,
    })
}

impl EventBox {
    fn into_splice(self) -> Option<Splice> {
        let start = self.timescale.duration_of(self.start);
        if self.scheme != SPLICE_SCHEME
            || self.data.len() > MAX_SECTION_BYTES
            || start >= MAX_MEDIA_TIME
        {
            return None;
        }
        let ticks = match self.duration {
            UNKNOWN_DURATION => 0,
            ticks => ticks.into(),
        };
        Some(Splice {
            id: self.id,
            start,
            duration: self.timescale.duration_of(ticks),
            section: self.data,
        })
    }
}
