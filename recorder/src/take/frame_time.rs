//! Where a frame of one stream lies on another's timeline: by timecode, unless the clock shows that
//! to be wrong.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Timecode};

/// How far the clock may be from the timecode through the network alone.
const NETWORK_JITTER: Duration = Duration::from_secs(1);

/// Nanoseconds on a clock that no jam moves: the box's for live streams, and a count of frames for
/// files.
pub(super) type Moment = i64;

/// The result is capped so that a few of them can be added without overflow.
pub(super) fn nanoseconds(duration: Duration) -> i64 {
    let count = i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX);
    count.min(i64::MAX / 4)
}

pub(super) fn moment_of(time: SystemTime) -> Moment {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
    nanoseconds(since_epoch.unwrap_or_default())
}

/// How many nanoseconds `frames` last at `rate`. A negative count gives a negative length.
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
    pub jammed_at: Option<Moment>,
    /// Only the moments of two live streams compare, or those of two files.
    pub is_live: bool,
    /// Whether it is a camera's whose timecode has been seen to stand. Two such counters may be
    /// close by chance.
    pub is_record_run: bool,
    /// Whether that timecode stood here, so that this one is made up and may come again.
    pub stands: bool,
}

/// The frames of another stream that one unit stands for. A slower stream's unit has several.
#[derive(Clone, Debug)]
pub(super) struct Placement {
    pub frames: Range<i64>,
    pub is_by_timecode: bool,
}

impl FrameTime {
    /// The same frame with `skew` subtracted from its moments.
    pub(super) fn without_skew(self, skew: i64) -> FrameTime {
        FrameTime {
            moment: self.moment - skew,
            jammed_at: self.jammed_at.map(|jammed_at| jammed_at - skew),
            ..self
        }
    }

    /// How many of `other`'s frames start during this one.
    pub(super) fn length_in(&self, other: &FrameTime) -> i64 {
        let start = self.timecode.counted_as(other.timecode);
        let end = self.timecode.plus(1).counted_as(other.timecode);
        end.since(start)
    }

    /// How much later this frame came than its timecode would have it, going by `other`.
    pub(super) fn lateness(&self, other: &FrameTime) -> i64 {
        self.moment - other.moment - length_of(self.timecode_since(other), other.rate)
    }

    /// Whether only one of the two streams has just been jammed, so that the other may be about to
    /// be.
    pub(super) fn straddles_jam(&self, other: &FrameTime, max_skew: Duration) -> bool {
        let recent = self.moment.min(other.moment) - nanoseconds(max_skew);
        (self.jammed_at > Some(recent)) != (other.jammed_at > Some(recent))
    }

    /// Where this frame lies, counted from `origin` and at the rate of `origin`.
    pub(super) fn relative_to(&self, origin: &FrameTime, max_skew: Duration) -> Placement {
        let are_counters = self.is_record_run && origin.is_record_run;
        let tolerance = if are_counters || self.straddles_jam(origin, max_skew) {
            NETWORK_JITTER.min(max_skew)
        } else {
            max_skew
        };
        let is_close = self.lateness(origin).abs() <= nanoseconds(tolerance);
        let is_by_timecode =
            self.is_live != origin.is_live || (is_close && !self.may_mislead(origin));
        let first = if is_by_timecode {
            self.timecode_since(origin)
        } else {
            let offset = self.moment - origin.moment;
            let distance = Duration::from_nanos(offset.unsigned_abs());
            offset.signum() * origin.rate.count_in(distance)
        };
        let length = self.length_in(origin).max(1);
        Placement {
            frames: first..first + length,
            is_by_timecode,
        }
    }

    /// Whether one timecode is made up, and the other is a take's.
    fn may_mislead(&self, other: &FrameTime) -> bool {
        let is_made_up_against = |one: &FrameTime, another: &FrameTime| {
            one.stands && !another.stands && another.is_record_run
        };
        is_made_up_against(self, other) || is_made_up_against(other, self)
    }

    fn timecode_since(&self, origin: &FrameTime) -> i64 {
        self.timecode
            .counted_as(origin.timecode)
            .since(origin.timecode)
    }
}

/// Frames of one stream with none missing between them. Their timecode may have been jammed on the
/// way.
#[derive(Clone, Debug)]
pub(super) struct FrameSequence {
    pub first: FrameTime,
    pub last: FrameTime,
    pub length: i64,
}

impl FrameSequence {
    pub(super) fn new(first: FrameTime) -> FrameSequence {
        FrameSequence {
            first,
            last: first,
            length: 1,
        }
    }

    pub(super) fn extend(&mut self, next: FrameTime) {
        self.last = next;
        self.length += 1;
    }

    /// Where `time` lies, counted from the first frame. It is measured from the nearer end.
    pub(super) fn locate(&self, time: &FrameTime, max_skew: Duration) -> Placement {
        if time.moment - self.first.moment < self.last.moment - time.moment {
            return time.relative_to(&self.first, max_skew);
        }
        let placement = time.relative_to(&self.last, max_skew);
        let last = self.length - 1;
        Placement {
            frames: last + placement.frames.start..last + placement.frames.end,
            ..placement
        }
    }
}
