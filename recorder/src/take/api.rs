//! A group of inputs, as the gateway drives it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Event, Timecode, TrackerSample, Unit};

use super::context::GroupContext;
use super::election::Election;
use super::frame_time::{FrameTime, moment_of, nanoseconds};
use super::group::Group;
use super::merger::Merger;
use super::rules::{Command, MERGED, Member, Output, Rules};
use super::span::{Span, SpanState, Spans};
use super::stream::MemberStream;
use super::warning::{InputWarning, WarningKind};

/// How far a file may be read ahead of the streams that it is cut with.
const FILE_LEAD: Duration = Duration::from_secs(2);
/// One timeout can lead to another, so a group is looked at a few times more before it is left
/// alone.
const SETTLING_TICKS: u32 = 8;

impl Group {
    /// `first_take` is the number to give the first take.
    pub fn new(name: &str, rules: Rules, members: Vec<Member>, first_take: u32) -> Group {
        let context = GroupContext {
            group: name.into(),
            rules,
            spans: Spans::default(),
            next_take: first_take,
            is_rolling: false,
            is_closing: false,
            now: SystemTime::UNIX_EPOCH,
        };
        let mut group = Group {
            context,
            streams: Vec::new(),
            input_count: 0,
            election: Election::default(),
            merger: None,
            is_live: true,
            first_timecode: None,
            last_held: SystemTime::UNIX_EPOCH,
            last_active: SystemTime::UNIX_EPOCH,
            idle_ticks: 0,
            outputs: Vec::new(),
        };
        for member in members {
            group.add(member);
        }
        group
    }

    /// Takes one more input, which gets the place after the last. The merged stream moves up by
    /// one, or begins.
    pub fn add(&mut self, member: Member) {
        self.is_live &= member.real_time;
        let stream = MemberStream::new(self.input_count, member);
        self.streams.insert(self.input_count, stream);
        self.input_count += 1;
        let has_merged_stream = self.streams.len() > self.input_count;
        if self.context.rules.merge && self.input_count > 1 && !has_merged_stream {
            let merged = MemberStream::new(self.input_count, Member::stream(MERGED, false));
            self.streams.push(merged);
        }
    }

    /// A member that has finished counts from now on as if it had never been heard, so that no
    /// other follows it.
    pub fn retire(&mut self, member: usize) {
        let stream = &mut self.streams[member];
        let was_primary = std::mem::take(&mut stream.is_primary);
        stream.primary_periods.clear();
        stream.first_heard = None;
        stream.first_signal = None;
        if was_primary {
            for stream in &mut self.streams {
                stream.trigger.is_refused = false;
            }
        }
        self.settle();
    }

    /// A member that has finished may be heard again.
    pub fn revive(&mut self, member: usize) {
        self.streams[member].is_finished = false;
    }

    /// Bytes have come from `member`. The others wait longer for the first header of an input that
    /// is known to be sending.
    pub fn note_signal(&mut self, member: usize, now: SystemTime) {
        self.streams[member].first_signal.get_or_insert(now);
    }

    /// Takes the next event of the stream at place `member`.
    pub fn push(&mut self, member: usize, event: &Event) {
        match event {
            Event::Unit(unit) => self.context.now = self.context.now.max(unit.arrival),
            Event::Held(arrival) => {
                self.context.now = self.context.now.max(*arrival);
                self.last_held = *arrival;
                let switch_history = &mut self.streams[member].switch_history;
                switch_history.note(*arrival, self.context.is_rolling);
            }
            _ => {}
        }
        self.last_active = self.context.now;
        let had_room = self.streams[member].add_event(event);
        if !had_room {
            let text = "has more than 64 MiB of generic streams; the rest is not kept";
            let warning = InputWarning::new(WarningKind::GenericStreamsFull, text.into());
            self.warn_once(member, warning);
        }
        match event {
            Event::Unit(unit) => self.push_unit(member, unit),
            Event::End(_) => self.settle_after(member),
            &Event::Doubt(first, count) => self.push_doubt(member, first, count),
            _ => {}
        }
    }

    fn push_unit(&mut self, member: usize, unit: &Arc<Unit>) {
        let heard = if unit.is_early {
            self.context.now
        } else {
            unit.arrival
        };
        self.streams[member].note_heard(heard);
        self.add_unit(member, unit);
        if self.election.reference == Some(member) {
            for sampler in self.samplers() {
                sampler.add_camera_frame(unit);
            }
        }
        self.settle_after(member);
    }

    fn push_doubt(&mut self, member: usize, first: Timecode, count: u64) {
        self.doubt(member, first, count);
        let has_member = |merger: &Merger| merger.members().any(|part| part == member);
        if self.merger.as_ref().is_some_and(has_member) {
            self.doubt(self.input_count, first, count);
        }
    }

    /// Marks units of one stream as damaged, and tells its recorder of those that may be written
    /// already.
    fn doubt(&mut self, member: usize, first: Timecode, count: u64) {
        if let Some((first, count)) = self.streams[member].doubt(first, count) {
            let command = Command::Doubt(first, count);
            self.outputs.push(Output::Record(member, command));
        }
    }

    /// Takes the next sample of the tracker at place `member`.
    pub fn push_sample(&mut self, member: usize, sample: impl Into<TrackerSample>) {
        let sample = sample.into();
        self.context.now = self.context.now.max(sample.arrival);
        self.last_active = self.context.now;
        let stream = &mut self.streams[member];
        stream.note_heard(self.context.now);
        if let Some(sampler) = &mut stream.sampler {
            sampler.push(sample);
        }
    }

    /// Lets time pass. Call it some ten times a second.
    pub fn tick(&mut self, now: SystemTime) {
        let Rules {
            max_gap, max_skew, ..
        } = self.context.rules;
        let is_idle = self.last_active + 2 * (max_gap + max_skew) < now;
        self.context.now = now;
        self.idle_ticks = if is_idle {
            self.idle_ticks.saturating_add(1)
        } else {
            0
        };
        if self.idle_ticks < SETTLING_TICKS {
            self.settle();
        }
    }

    /// The operator's switch. It takes effect at each stream's next unit. Turning it off also ends
    /// the takes that have lost their primary, and those that secondaries began before the primary
    /// came.
    pub fn set_rolling(&mut self, is_rolling: bool) {
        if is_rolling {
            self.context.is_rolling = true;
            return;
        }
        for stream in &mut self.streams[..self.input_count] {
            if stream
                .trigger
                .is_held_by_switch(&stream.history, &self.context)
            {
                stream.trigger.break_off(&stream.history, &mut self.context);
            }
        }
        self.context.is_rolling = false;
        // The unit that has only just come is the take's last.
        self.context
            .spans
            .release_orphans(None, moment_of(self.context.now) + 1);
        if self.election.leader.is_some() && self.context.secondaries_follow() {
            for stream in &mut self.streams[..self.input_count] {
                if !stream.is_primary && !stream.is_tracker() {
                    stream.trigger.cut(&stream.history, &mut self.context);
                }
            }
        }
    }

    /// No more will come from `member`. Once that is so of all, every take ends.
    pub fn finish(&mut self, member: usize) {
        let stream = &mut self.streams[member];
        stream.is_finished = true;
        stream.history.runs_end = stream.history.serials().end;
        self.context.is_closing = self.streams[..self.input_count]
            .iter()
            .all(|stream| stream.is_finished);
        self.settle();
    }

    /// Whether a member that is not real-time should wait for the others before its next event.
    pub fn is_ahead(&self, member: usize) -> bool {
        let stream = &self.streams[member];
        if stream.real_time {
            return false;
        }
        let Some(latest) = stream.history.last_time() else {
            return false;
        };
        let awaits_primary = !stream.is_primary
            && self.election.leader.is_none()
            && self.view().awaits_others(member);
        if awaits_primary {
            return true;
        }
        let leader = if self.context.secondaries_follow() {
            self.election.leader
        } else {
            None
        };
        let holds_it_up = |(place, other): (usize, &MemberStream)| {
            let leads_it = leader == Some(place) && !stream.is_primary;
            if other.real_time {
                return leads_it && self.is_far_behind(other, &latest);
            }
            let follows_it = leader == Some(member) && !other.is_primary;
            let is_cut_with_it = leads_it || follows_it || self.merger.is_some();
            other.is_expected() || (is_cut_with_it && self.is_far_behind(other, &latest))
        };
        let inputs = &self.streams[..self.input_count];
        inputs.iter().enumerate().any(holds_it_up)
    }

    /// Whether `stream` has more to bring, and is more than [`FILE_LEAD`] behind a file's frame.
    fn is_far_behind(&self, stream: &MemberStream, file_frame: &FrameTime) -> bool {
        if stream.is_finished {
            return false;
        }
        let Some(last) = stream.history.last_time() else {
            return false;
        };
        if stream.real_time {
            let placement = last.relative_to(file_frame, self.context.rules.max_skew);
            placement.frames.end < -file_frame.rate.count_in(FILE_LEAD)
        } else {
            last.moment < file_frame.moment - nanoseconds(FILE_LEAD)
        }
    }

    /// Whether another stream's take has frames that `member` has yet to bring, or may get more. An
    /// input that is being stopped can go on for a moment while this holds, so that a take's files
    /// end together.
    pub fn is_behind(&self, member: usize) -> bool {
        let stream = &self.streams[member];
        if stream.is_primary {
            return false;
        }
        let Some(latest) = stream.history.last_time() else {
            return false;
        };
        let kind = self.kind(member);
        let max_skew = self.context.rules.max_skew;
        let is_followed = |span: &&Span| span.source != member && kind.is_cut_by(span);
        let has_frames_left = |span: &Span| {
            span.state == SpanState::Open
                || span.frames.locate(&latest, max_skew).frames.end < span.frames.length
        };
        self.context
            .spans
            .iter()
            .filter(is_followed)
            .any(has_frames_left)
    }

    /// The number that the next take will get.
    pub fn next_take(&self) -> u32 {
        self.context.next_take
    }

    /// What has been decided since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }
}
