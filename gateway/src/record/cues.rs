//! Tells a group's live outputs of its takes, and of what its data feeds say.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mxf_klv::Unit;
use mxf_recorder::{Command, Take};
use mxf_transcoder::{Cue, Topic};
use serde_json::json;

use crate::live::Message;
use crate::queue::Sender;

const SETTLES_IN: Duration = Duration::from_secs(1);

/// One member's live output, and the take that it is in.
#[derive(Default)]
pub(super) struct Listener {
    pub live: Option<Sender<Message>>,
    pub has_picture: bool,
    /// With the last unit written.
    take: Option<(Arc<Take>, Arc<Unit>)>,
    closed: Option<Instant>,
}

impl Listener {
    /// The number of the take that it is in.
    pub(super) fn take(&self) -> Option<u32> {
        self.take.as_ref().map(|(take, _)| take.number)
    }

    /// Whether it is in a take, or so soon after one that it may only be between two segments.
    pub(super) fn is_busy(&self) -> bool {
        self.take.is_some()
            || self
                .closed
                .is_some_and(|closed| closed.elapsed() < SETTLES_IN)
    }

    pub(super) fn tell(&self, message: Message) {
        self.live
            .iter()
            .for_each(|live| live.push_now(message.clone(), message.size()));
    }

    pub(super) fn follow(&mut self, command: &Command) {
        let next = match command {
            Command::Write(take, unit) => Some((take.clone(), unit.clone())),
            Command::Close(..) => {
                self.closed = Some(Instant::now());
                None
            }
            Command::Doubt(..) => return,
        };
        let last = std::mem::replace(&mut self.take, next);
        if last.as_ref().map(|(take, _)| take) != self.take.as_ref().map(|(take, _)| take) {
            last.iter()
                .for_each(|(take, unit)| self.mark(Topic::TakeStop, take, unit, 1));
            self.take.iter().for_each(|(take, unit)| {
                self.mark(Topic::TakeStart, take, unit, unit.picture.precharge())
            });
        }
    }

    /// At `frames` after `unit`.
    fn mark(&self, topic: Topic, take: &Take, unit: &Unit, frames: i64) {
        let timecode = unit.timecode.plus(frames);
        let text = json!({ "group": take.group, "take": take.number, "part": take.part, "timecode": timecode.to_string() });
        self.tell(Message::Cue(Cue {
            at: Some((timecode, unit.arrival)),
            topic,
            source: String::new(),
            text: text.to_string(),
        }));
    }
}
