//! All that a group knows of one of its streams.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Event, GenericStreams, StreamingMode, Timecode, Unit};

use super::context::GroupContext;
use super::follower::Follower;
use super::frame_time::{FrameSequence, FrameTime, length_of, moment_of, nanoseconds};
use super::history::{History, Serial, is_flagged_primary, timecode_stands};
use super::rules::{Member, When};
use super::sampler::Sampler;
use super::switch::SwitchHistory;
use super::trigger::Trigger;
use super::warning::WarningKind;

/// A camera's clock may be slower than ours by one part in this many.
const DRIFT_DIVISOR: i64 = 500;
/// A reader times a silence from its last byte, and only then lets go of an unfinished run of
/// pictures.
const READER_DELAY: Duration = Duration::from_secs(1);
const MAX_DOUBTED_RANGES: usize = 64;
const MAX_PRIMARY_PERIODS: usize = 16;

pub(super) struct MemberStream {
    pub name: String,
    pub real_time: bool,
    pub history: History,
    pub trigger: Trigger,
    pub follower: Follower,
    pub sampler: Option<Sampler>,
    pub generic: GenericStreams,
    pub switch_history: SwitchHistory,
    pub is_primary: bool,
    /// The latest periods in which it was there and flagged primary.
    pub primary_periods: VecDeque<FrameSequence>,
    /// Whether it was flagged primary from its first unit on.
    pub came_as_primary: bool,
    /// Since when its timecode has been too far from the reference's.
    pub disagrees_since: Option<SystemTime>,
    /// Whether that disagreement is taken to be lasting.
    pub is_unjammed: bool,
    pub was_compared: bool,
    /// When its first bytes came, which may be long before a header does.
    pub first_signal: Option<SystemTime>,
    pub first_heard: Option<SystemTime>,
    pub last_heard: Option<SystemTime>,
    pub is_finished: bool,
    /// Its first unit that no merged stream has been made around.
    pub first_unmerged: Serial,
    is_between_segments: bool,
    /// The units that are in doubt although they have not come yet.
    doubted: Vec<Range<Serial>>,
    /// The kinds of warning given, so that each is given once while it holds.
    pub warned: Vec<WarningKind>,
}

impl MemberStream {
    /// `place` is the stream's index in its group.
    pub(super) fn new(place: usize, member: Member) -> MemberStream {
        MemberStream {
            sampler: member.delay.map(|delay| Sampler::new(&member.name, delay)),
            name: member.name,
            real_time: member.real_time,
            history: History::default(),
            trigger: Trigger::new(place),
            follower: Follower::default(),
            generic: GenericStreams::default(),
            switch_history: SwitchHistory::default(),
            is_primary: false,
            primary_periods: VecDeque::new(),
            came_as_primary: false,
            disagrees_since: None,
            is_unjammed: false,
            was_compared: false,
            first_signal: None,
            first_heard: None,
            last_heard: None,
            is_finished: false,
            first_unmerged: 0,
            is_between_segments: false,
            doubted: Vec::new(),
            warned: Vec::new(),
        }
    }

    /// Takes any event but a unit. Says whether there was room for it.
    pub(super) fn add_event(&mut self, event: &Event) -> bool {
        match event {
            Event::Held(arrival) if self.first_heard.is_some() => self.note_heard(*arrival),
            Event::End(ending) => {
                self.is_between_segments = true;
                self.history.end_segment(ending.clone());
            }
            Event::Header(_) if self.is_between_segments => {
                self.is_between_segments = false;
                self.generic = GenericStreams::default();
            }
            Event::Generic(piece) => return self.generic.add(piece),
            _ => {}
        }
        true
    }

    /// Files count their moments from `file_origin`.
    pub(super) fn add_unit(
        &mut self,
        unit: &Arc<Unit>,
        file_origin: Timecode,
        context: &GroupContext,
    ) {
        let is_first = self.history.last().is_none();
        let switch_when_held = self.switch_history.was_on_at(unit.arrival);
        let is_switched_on = switch_when_held.unwrap_or(context.is_rolling);
        let time = self.frame_time_for(unit, file_origin, context.rules.max_skew);
        self.history.push(unit.clone(), time, is_switched_on);

        let serial = self.history.serials().end - 1;
        self.doubted
            .retain(|doubted| serial < doubted.end && serial > self.history.last_break);
        if self.doubted.iter().any(|doubted| doubted.contains(&serial)) {
            self.history.mark_damaged(serial);
        }

        let was_primary = self.is_primary;
        self.is_primary = is_flagged_primary(unit);
        if self.is_primary {
            self.came_as_primary |= is_first;
            self.add_primary_frame(serial, was_primary);
        }
    }

    fn add_primary_frame(&mut self, serial: Serial, was_primary: bool) {
        let time = self.history.time_of(serial);
        let continues = was_primary && self.history.entry(serial).continues;
        match self.primary_periods.back_mut() {
            Some(period) if continues => period.extend(time),
            _ => self.primary_periods.push_back(FrameSequence::new(time)),
        }
        if self.primary_periods.len() > MAX_PRIMARY_PERIODS {
            self.primary_periods.pop_front();
        }
    }

    /// Marks `count` units from `first` as damaged, and gives those of them that may have been
    /// written already. Timecode may repeat, so only the units since the last break are meant.
    pub(super) fn doubt(&mut self, first: Timecode, count: u64) -> Option<(Timecode, u64)> {
        let newest = self.history.serials().last()?;
        let timecode = self.history.unit(newest).timecode;
        let start = newest as i64 + first.counted_as(timecode).since(timecode);
        let end = start.saturating_add_unsigned(count).max(0) as Serial;
        let start = (start.max(0) as Serial).max(self.history.last_break);
        for serial in self.history.since(start).take_while(|&serial| serial < end) {
            self.history.mark_damaged(serial);
        }
        if end > newest + 1 && self.doubted.len() < MAX_DOUBTED_RANGES {
            self.doubted.push(start..end);
        }
        let written_end = end.min(self.follower.cutter.next);
        if written_end <= start {
            return None;
        }
        let first_written = timecode.plus(start as i64 - newest as i64);
        Some((first_written, written_end - start))
    }

    fn frame_time_for(&self, unit: &Unit, file_origin: Timecode, max_skew: Duration) -> FrameTime {
        let timecode = unit.timecode;
        let rate = unit.header.format().rate;
        let arrival = moment_of(unit.arrival);
        let stands = timecode_stands(unit);
        let is_record_run = stands && !self.is_tracker();
        let Some(last) = self.history.last() else {
            let moment = if self.real_time {
                arrival
            } else {
                length_of(timecode.since(file_origin.counted_as(timecode)), rate)
            };
            return FrameTime {
                timecode,
                rate,
                moment,
                jammed_at: None,
                is_live: self.real_time,
                is_record_run,
                stands,
            };
        };
        let before = last.raw_time();
        let period = length_of(1, rate);
        let timecode_step = timecode.since(before.timecode.counted_as(timecode));
        let moment = if !self.real_time {
            let frames = if unit.follows_jam {
                1
            } else {
                timecode_step.max(1)
            };
            before.moment + length_of(frames, rate)
        } else if unit.continues(&last.unit) && last.ending.is_none() {
            // The network only ever delays, so the earliest arrivals show the camera's pace.
            let due = before.moment + period + period / DRIFT_DIVISOR;
            due.clamp(arrival - nanoseconds(max_skew / 2), arrival)
        } else {
            arrival
        };
        let jammed_at = if unit.follows_jam || timecode_step <= 0 {
            Some(moment)
        } else {
            before.jammed_at
        };
        FrameTime {
            timecode,
            rate,
            moment,
            jammed_at,
            is_live: self.real_time,
            is_record_run: is_record_run || before.is_record_run,
            stands,
        }
    }

    pub(super) fn note_heard(&mut self, now: SystemTime) {
        self.first_signal.get_or_insert(now);
        self.first_heard.get_or_insert(now);
        self.last_heard = self.last_heard.max(Some(now));
    }

    /// Whether it has ended, or has said nothing for `limit` and its reader holds nothing back.
    pub(super) fn is_gone(&self, now: SystemTime, limit: Duration) -> bool {
        let has_ending = self
            .history
            .last()
            .is_some_and(|last| last.ending.is_some());
        let limit = if has_ending {
            limit
        } else {
            limit + READER_DELAY
        };
        self.is_finished || self.is_silent(now, limit)
    }

    /// Whether it has been silent for `max_gap`.
    pub(super) fn is_away(&self, context: &GroupContext) -> bool {
        self.is_silent(context.now, context.rules.max_gap)
    }

    /// Whether it vanished in the middle of a take, or is away while the operator or the rules want
    /// one.
    pub(super) fn is_lost(&self, context: &GroupContext) -> bool {
        let is_wanted = context.is_rolling || context.rules.when == When::Always;
        (self.trigger.broken_off.is_some() || is_wanted) && self.is_away(context)
    }

    fn is_silent(&self, now: SystemTime, limit: Duration) -> bool {
        self.real_time && self.last_heard.is_some_and(|heard| heard + limit <= now)
    }

    pub(super) fn is_expected(&self) -> bool {
        self.first_heard.is_none() && !self.is_finished
    }

    /// Whether it sends only its takes, so that its silence says "not rolling".
    pub(super) fn is_intermittent(&self) -> bool {
        let flags = self.history.newest().and_then(|unit| unit.header.flags());
        flags.and_then(|flags| flags.mode) == Some(StreamingMode::Intermittent)
    }

    pub(super) fn has_picture(&self) -> bool {
        self.history
            .newest()
            .is_some_and(|unit| unit.header.format().picture().is_some())
    }

    /// Whether a warning of this kind has been given and still holds.
    pub(super) fn has_warning(&self, kind: WarningKind) -> bool {
        self.warned.contains(&kind)
    }

    pub(super) fn is_tracker(&self) -> bool {
        self.sampler.is_some()
    }
}
