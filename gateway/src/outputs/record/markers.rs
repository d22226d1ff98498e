//! Follows which take an input is in, and marks its start and its end in the live output.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mxf_klv::Unit;
use mxf_recorder::{Command, Take};
use mxf_transcoder::{Cue, Topic};
use serde_json::json;

use crate::support::LiveControl;

const SETTLES_IN: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct TakeMarker {
    pub live: Option<Arc<dyn LiveControl>>,
    pub has_picture: bool,
    /// The take that is open, with the last unit written.
    open: Option<(Arc<Take>, Arc<Unit>)>,
    last_closed: Option<Instant>,
}

impl TakeMarker {
    pub(super) fn take_number(&self) -> Option<u32> {
        self.open.as_ref().map(|(take, _)| take.number)
    }

    /// Whether it is in a take, or so soon after one that it may only be between two segments.
    pub(super) fn is_busy(&self) -> bool {
        self.open.is_some()
            || self
                .last_closed
                .is_some_and(|closed| closed.elapsed() < SETTLES_IN)
    }

    pub(super) fn follow(&mut self, command: &Command) {
        match command {
            Command::Write(take, unit) => {
                if self.open.as_ref().is_none_or(|(open, _)| open != take) {
                    self.mark_end();
                    self.mark(Topic::TakeStart, take, unit, unit.picture.precharge());
                }
                self.open = Some((take.clone(), unit.clone()));
            }
            Command::Close(..) => {
                self.last_closed = Some(Instant::now());
                self.mark_end();
            }
            Command::Doubt(..) => {}
        }
    }

    fn mark_end(&mut self) {
        if let Some((take, last_unit)) = self.open.take() {
            self.mark(Topic::TakeStop, &take, &last_unit, 1);
        }
    }

    /// The mark stands `frames` after `unit`.
    fn mark(&self, topic: Topic, take: &Take, unit: &Unit, frames: i64) {
        let Some(live) = &self.live else { return };
        let timecode = unit.timecode.plus(frames);
        let text = json!({
            "group": take.group,
            "take": take.number,
            "part": take.part,
            "timecode": timecode.to_string(),
        });
        live.cue(Cue {
            at: Some((timecode, unit.arrival)),
            topic,
            source: String::new(),
            text: text.to_string(),
        });
    }
}
