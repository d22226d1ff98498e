//! Which of one stream's units belong to which take.

use std::sync::Arc;

use mxf_klv::{Event, Header, Unit};
use serde::{Deserialize, Serialize};

/// When a stream is recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum When {
    /// While its Segment of Interest flag is true or absent.
    #[default]
    Flagged,
    /// Whatever its flags say.
    Always,
    /// Not at all.
    Never,
}

/// The settings that decide where takes start and end.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    /// When to record.
    pub when: When,
}

/// One step for a [`Recorder`](crate::Recorder).
#[derive(Clone, Debug)]
pub enum Command {
    /// Add a unit to the take, which starts if none is open.
    Write(Arc<Unit>),
    /// End the take, with the sender's final metadata if there is any.
    Close(Option<Arc<Header>>),
}

/// Turns a reader's events into commands.
pub struct Cutter {
    rules: Rules,
    recording: bool,
}

impl Cutter {
    /// A cutter with no take open.
    pub fn new(rules: Rules) -> Cutter {
        Cutter { rules, recording: false }
    }

    /// What `event` calls for.
    pub fn push(&mut self, event: &Event) -> Option<Command> {
        let footer = match event {
            Event::Unit(unit) if self.wants(unit) => {
                self.recording = true;
                return Some(Command::Write(unit.clone()));
            }
            Event::Unit(_) => None,
            Event::End(footer) => footer.clone(),
            _ => return None,
        };
        std::mem::take(&mut self.recording).then_some(Command::Close(footer))
    }

    fn wants(&self, unit: &Unit) -> bool {
        match self.rules.when {
            When::Flagged => unit.header.flags().and_then(|flags| flags.interest) != Some(false),
            When::Always => true,
            When::Never => false,
        }
    }
}
