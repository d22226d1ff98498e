//! Where a frame of one stream lies on another's timeline: by timecode, unless the clock shows that to be wrong.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Timecode};

/// How far the clock may be from the timecode through the network alone.
const JITTER: Duration = Duration::from_secs(1);

/// Nanoseconds on a clock that no jam moves: the box's for live streams, and a count of frames for files.
pub(super) type Moment = i64;

pub(super) fn nanoseconds(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX).min(i64::MAX / 4)
}

pub(super) fn moment_of(time: SystemTime) -> Moment {
    nanoseconds(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

/// How long `frames` last at `rate`; negative if they are.
pub(super) fn length_of(frames: i64, rate: Rate) -> i64 {
    frames.signum() * nanoseconds(rate.duration_of(frames.abs()))
}

/// What is known of when a frame was shot.
#[derive(Clone, Copy, Debug)]
pub(super) struct FrameTime {
    pub timecode: Timecode,
    pub rate: Rate,
    pub moment: Moment,
    /// When its stream's timecode was last jammed, or went back.
    pub jammed: Option<Moment>,
    /// Only the moments of two live streams compare, or those of two files.
    pub is_live: bool,
}

/// The frames of another stream that one unit stands for. A slower stream's unit has several.
#[derive(Clone, Debug)]
pub(super) struct Placement {
    pub frames: Range<i64>,
    pub is_by_timecode: bool,
}

impl FrameTime {
    /// This with `skew` taken off its moments.
    pub(super) fn less(self, skew: i64) -> FrameTime {
        FrameTime { moment: self.moment - skew, jammed: self.jammed.map(|jammed| jammed - skew), ..self }
    }

    /// How many of `other`'s frames start during this one.
    pub(super) fn length_in(&self, other: &FrameTime) -> i64 {
        self.timecode.plus(1).counted_as(other.timecode).since(self.timecode.counted_as(other.timecode))
    }

    /// How much later this frame came than its timecode would have it, going by `other`.
    pub(super) fn lateness(&self, other: &FrameTime) -> i64 {
        self.moment - other.moment - length_of(self.labels_since(other), other.rate)
    }

    /// Whether only one of the two streams has just been jammed, so that the other may be about to be.
    pub(super) fn straddles_jam(&self, other: &FrameTime, max_skew: Duration) -> bool {
        let recent = self.moment.min(other.moment) - nanoseconds(max_skew);
        (self.jammed > Some(recent)) != (other.jammed > Some(recent))
    }

    /// Counted from `origin`, at its rate.
    pub(super) fn relative_to(&self, origin: &FrameTime, max_skew: Duration) -> Placement {
        let tolerance = if self.straddles_jam(origin, max_skew) { JITTER.min(max_skew) } else { max_skew };
        let is_by_timecode = self.is_live != origin.is_live || self.lateness(origin).abs() <= nanoseconds(tolerance);
        let first = if is_by_timecode {
            self.labels_since(origin)
        } else {
            let apart = self.moment - origin.moment;
            apart.signum() * origin.rate.count_in(Duration::from_nanos(apart.unsigned_abs()))
        };
        Placement { frames: first..first + self.length_in(origin).max(1), is_by_timecode }
    }

    fn labels_since(&self, origin: &FrameTime) -> i64 {
        self.timecode.counted_as(origin.timecode).since(origin.timecode)
    }
}

/// Frames of one stream with none missing between them. Their timecode may have been jammed on the way.
#[derive(Clone, Debug)]
pub(super) struct FrameSequence {
    pub first: FrameTime,
    pub last: FrameTime,
    pub length: i64,
}

impl FrameSequence {
    pub(super) fn new(first: FrameTime) -> FrameSequence {
        FrameSequence { first, last: first, length: 1 }
    }

    pub(super) fn extend(&mut self, next: FrameTime) {
        self.last = next;
        self.length += 1;
    }

    /// Where `time` lies, counted from the first frame. It goes by the nearer end.
    pub(super) fn locate(&self, time: &FrameTime, max_skew: Duration) -> Placement {
        if time.moment - self.first.moment < self.last.moment - time.moment {
            return time.relative_to(&self.first, max_skew);
        }
        let placement = time.relative_to(&self.last, max_skew);
        let last = self.length - 1;
        Placement { frames: last + placement.frames.start..last + placement.frames.end, ..placement }
    }
}
