//! The two ways into a live thread: one for its input's units, and one for all else.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mxf_klv::{Event, Unit};
use mxf_transcoder::{Cue, GroupClock};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::message::{LiveMessage, LiveSetup};
use super::thread::{LiveHandles, LiveThread, SegmentOutputs};
use crate::support::log::Throttle;
use crate::support::queue::{FILE_QUEUE_BYTES, Overflow, Producer, Sender, queue};
use crate::support::{LiveControl, SpliceAnswer, Threads, UnitConsumer};

const QUEUE_BYTES: usize = 128 << 20;

/// Dropping it ends the presentation.
pub(crate) struct LiveOutput {
    messages: Producer<LiveMessage>,
    faults: Mutex<Throttle>,
}

impl LiveOutput {
    /// `clock` is shared with the other inputs of the group.
    pub(crate) fn start(
        input: &str,
        real_time: bool,
        setup: LiveSetup,
        clock: GroupClock,
        outputs: SegmentOutputs,
        handles: LiveHandles,
        threads: &Threads,
    ) -> Result<LiveOutput> {
        let series = handles.metrics.queues.series(input, "live");
        let (producer, consumer) = if real_time {
            queue(QUEUE_BYTES, Overflow::DropAll, series)
        } else {
            queue(FILE_QUEUE_BYTES, Overflow::Wait, series)
        };
        let thread = LiveThread::new(input, real_time, setup, clock, outputs, handles);
        threads.spawn("live", input, move || {
            thread.run(&consumer);
            Ok(())
        })?;
        Ok(LiveOutput {
            messages: producer,
            faults: Mutex::new(Throttle::new(format!("input {input}"))),
        })
    }

    pub(crate) fn sender(&self) -> LiveSender {
        LiveSender(self.messages.sender())
    }
}

impl UnitConsumer for LiveOutput {
    fn push(&self, event: &Event) {
        let unit = match event {
            Event::Unit(unit) if !unit.is_early && !unit.was_foreseen => unit,
            Event::Foreseen(unit) => unit,
            _ => return,
        };
        if unit.header.format().picture().is_none() {
            return;
        }
        let dropped = self
            .messages
            .push_now(LiveMessage::Unit(unit.clone()), unit.size());
        if dropped > 0 {
            self.faults
                .lock()
                .warn("live", "the live output is not keeping up, and skips ahead");
        }
    }

    fn wait_for_room(&self) {
        self.messages.wait_for_room();
    }
}

/// It does not keep the output running.
pub(crate) struct LiveSender(Sender<LiveMessage>);

impl LiveSender {
    pub(crate) fn reload(&self, setup: LiveSetup) {
        self.0.push_now(LiveMessage::Reload(Box::new(setup)), 0);
    }
}

impl LiveControl for LiveSender {
    fn cue(&self, cue: Cue) {
        self.0.push_now(LiveMessage::Cue(cue), 0);
    }

    fn share_data(&self, source: Arc<str>, unit: Arc<Unit>) {
        let size = unit.size();
        self.0.push_now(LiveMessage::Data { source, unit }, size);
    }

    fn splice(&self, notice: Duration, duration: Duration) -> oneshot::Receiver<SpliceAnswer> {
        let (reply, answer) = oneshot::channel();
        self.0.push_now(
            LiveMessage::Splice {
                notice,
                duration,
                reply,
            },
            0,
        );
        answer
    }
}
