//! What goes into the take logic, and what comes out.

use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use mxf_klv::{Event, GenericStreams, Header, Timecode, Unit};
use serde::{Deserialize, Serialize};

/// The name of a group's merged stream.
pub const MERGED: &str = "merged";

/// When streams are recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum When {
    /// While the Segment of Interest flag is true or absent, or the operator says so.
    #[default]
    Flagged,
    /// Each stream for as long as it comes.
    Always,
    /// While the operator says so.
    Manual,
    /// Not at all.
    Never,
}

/// The settings that decide where takes start and end.
#[derive(Clone, Debug)]
pub struct Rules {
    /// When to record.
    pub when: When,
    /// Whether a take goes on through a footer and the next header.
    pub ignore_segments: bool,
    /// Whether the group's streams are also made into one.
    pub merge: bool,
    /// Time to add before each take.
    pub preroll: Duration,
    /// A longer take goes on in a new file. At most six hours, since timecodes compare only within
    /// half a day.
    pub max_duration: Duration,
    /// A stream that is silent this long has ended.
    pub max_gap: Duration,
    /// How far one stream may be ahead of another.
    pub max_skew: Duration,
    /// The most that is held of each stream.
    pub buffer_bytes: usize,
}

impl Default for Rules {
    fn default() -> Rules {
        Rules {
            when: When::default(),
            ignore_segments: false,
            merge: false,
            preroll: Duration::ZERO,
            max_duration: Duration::from_secs(3600),
            max_gap: Duration::from_secs(10),
            max_skew: Duration::from_secs(10),
            buffer_bytes: 512 << 20,
        }
    }
}

/// One input of a group.
#[derive(Clone, Debug)]
pub struct Member {
    pub(super) name: String,
    pub(super) real_time: bool,
    /// For a tracker.
    pub(super) delay: Option<SignedDuration>,
}

impl Member {
    /// An MXF stream. One that is not `real_time` is waited for without limit, and must
    /// [wait](crate::Group::is_ahead) in turn.
    pub fn stream(name: &str, real_time: bool) -> Member {
        Member {
            name: name.into(),
            real_time,
            delay: None,
        }
    }

    /// A tracker, whose samples belong to the frame that arrives `delay` after them.
    pub fn tracker(name: &str, delay: SignedDuration) -> Member {
        Member {
            name: name.into(),
            real_time: true,
            delay: Some(delay),
        }
    }
}

/// What the files of one take have in common. Each part of a take that rolls over is a `Take` of
/// its own.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Take {
    /// The group's name.
    pub group: String,
    /// Counts the group's takes.
    pub number: u32,
    /// From 1, and one more at each roll-over.
    pub part: u32,
}

/// One step for a [`Recorder`](crate::Recorder).
#[derive(Clone, Debug)]
pub enum Command {
    /// Add a unit to a take's file, which starts if it is not the open one.
    Write(Arc<Take>, Arc<Unit>),
    /// List so many units from this timecode on as damaged, whether they are written yet or not.
    Doubt(Timecode, u64),
    /// End the file, with the sender's final metadata if there is any.
    Close(Option<Arc<Header>>, GenericStreams),
}

/// What a [`Group`](crate::Group) has decided. Members go by their places in it; the merged stream
/// comes after the last.
#[derive(Debug)]
pub enum Output {
    /// For a member's recorder.
    Record(usize, Command),
    /// An event of a stream that the group makes: a tracker's, or the merged one.
    Made(usize, Event),
    /// For the operator.
    Warning(String),
}
