//! A group of inputs, as the gateway drives it.

use std::time::{Duration, SystemTime};

use mxf_klv::{Event, TrackerSample};

use super::context::GroupContext;
use super::election::Election;
use super::frame_time::{FrameTime, moment_of, nanoseconds};
use super::group::Group;
use super::rules::{Command, MERGED, Member, Output, Rules};
use super::span::{SpanState, Spans};
use super::stream::MemberStream;

/// How far a file may be read ahead of the streams that it is cut with.
const FILE_LEAD: Duration = Duration::from_secs(2);
/// One timeout can lead to another, so a group is looked at a few times more before it is left alone.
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
            inputs: 0,
            election: Election::default(),
            merger: None,
            is_live: true,
            first_timecode: None,
            last_held: SystemTime::UNIX_EPOCH,
            last_active: SystemTime::UNIX_EPOCH,
            idle_ticks: 0,
            out: Vec::new(),
        };
        members.into_iter().for_each(|member| group.add(member));
        group
    }

    /// Takes one more input, which gets the place after the last. The merged stream moves up by one, or begins.
    pub fn add(&mut self, member: Member) {
        self.is_live &= member.real_time;
        self.streams.insert(self.inputs, MemberStream::new(self.inputs, member));
        self.inputs += 1;
        if self.context.rules.merge && self.inputs > 1 && self.streams.len() == self.inputs {
            self.streams.push(MemberStream::new(self.inputs, Member::stream(MERGED, false)));
        }
    }

    /// A member that has finished counts from now on as if it had never been heard, so that no other follows it.
    pub fn retire(&mut self, member: usize) {
        let stream = &mut self.streams[member];
        let was_primary = std::mem::take(&mut stream.is_primary);
        stream.primary_periods.clear();
        stream.first_heard = None;
        stream.first_signal = None;
        if was_primary {
            self.streams.iter_mut().for_each(|stream| stream.trigger.is_refused = false);
        }
        self.settle();
    }

    /// A member that has finished may be heard again.
    pub fn revive(&mut self, member: usize) {
        self.streams[member].is_finished = false;
    }

    /// Bytes have come from `member`. The others wait longer for the first header of an input that is known to be sending.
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
                self.streams[member].held.note(*arrival, self.context.is_rolling);
            }
            _ => {}
        }
        self.last_active = self.context.now;
        if !self.streams[member].add(event) {
            self.warn_once(member, "generic", "has more than 64 MiB of generic streams; the rest is not kept".into());
        }
        match event {
            Event::Unit(unit) => {
                self.streams[member].hear(if unit.is_early { self.context.now } else { unit.arrival });
                self.add_unit(member, unit);
                if self.election.reference == Some(member) {
                    self.samplers().for_each(|sampler| sampler.frame(unit));
                }
                self.settle_after(member);
            }
            Event::End(_) => self.settle_after(member),
            &Event::Doubt(first, count) => {
                let is_merged = self.merger.as_ref().is_some_and(|merger| merger.members().any(|part| part == member));
                for member in [member].into_iter().chain(is_merged.then_some(self.inputs)) {
                    let written = self.streams[member].doubt(first, count);
                    self.out.extend(written.map(|(first, count)| Output::Record(member, Command::Doubt(first, count))));
                }
            }
            _ => {}
        }
    }

    /// Takes the next sample of the tracker at place `member`.
    pub fn push_sample(&mut self, member: usize, sample: impl Into<TrackerSample>) {
        let sample = sample.into();
        self.context.now = self.context.now.max(sample.arrival);
        self.last_active = self.context.now;
        let stream = &mut self.streams[member];
        stream.hear(self.context.now);
        if let Some(sampler) = &mut stream.sampler {
            sampler.push(sample);
        }
    }

    /// Lets time pass. Call it some ten times a second.
    pub fn tick(&mut self, now: SystemTime) {
        let Rules { max_gap, max_skew, .. } = self.context.rules;
        let is_idle = self.last_active + 2 * (max_gap + max_skew) < now;
        self.context.now = now;
        self.idle_ticks = if is_idle { self.idle_ticks.saturating_add(1) } else { 0 };
        if self.idle_ticks < SETTLING_TICKS {
            self.settle();
        }
    }

    /// The operator's switch. It takes effect at each stream's next unit. Turning it off also ends the takes that have
    /// lost their primary, and those that secondaries began before the primary came.
    pub fn set_rolling(&mut self, is_rolling: bool) {
        if is_rolling {
            self.context.is_rolling = true;
            return;
        }
        for stream in &mut self.streams[..self.inputs] {
            if stream.trigger.is_held_by_switch(&stream.history, &self.context) {
                stream.trigger.break_off(&stream.history, &mut self.context);
            }
        }
        self.context.is_rolling = false;
        // The unit that has only just come is the take's last.
        self.context.spans.release_orphans(None, moment_of(self.context.now) + 1);
        if self.election.leader.is_some() && self.context.secondaries_follow() {
            let may_cut = |stream: &&mut MemberStream| !stream.is_primary && stream.sampler.is_none();
            for stream in self.streams[..self.inputs].iter_mut().filter(may_cut) {
                stream.trigger.cut(&stream.history, &mut self.context);
            }
        }
    }

    /// No more will come from `member`. Once that is so of all, every take ends.
    pub fn finish(&mut self, member: usize) {
        let stream = &mut self.streams[member];
        stream.is_finished = true;
        stream.history.runs_end = stream.history.serials().end;
        self.context.is_closing = self.streams[..self.inputs].iter().all(|stream| stream.is_finished);
        self.settle();
    }

    /// Whether a member that is not real-time should wait for the others before its next event.
    pub fn is_ahead(&self, member: usize) -> bool {
        let stream = &self.streams[member];
        let Some(own) = stream.history.last_time().filter(|_| !stream.real_time) else {
            return false;
        };
        let is_far_behind = |other: &MemberStream| {
            let is_far = |last: FrameTime| match other.real_time {
                true => last.relative_to(&own, self.context.rules.max_skew).frames.end < -own.rate.count_in(FILE_LEAD),
                false => last.moment < own.moment - nanoseconds(FILE_LEAD),
            };
            !other.is_finished && other.history.last_time().is_some_and(is_far)
        };
        let leader = self.election.leader.filter(|_| self.context.secondaries_follow());
        let holds_it_up = |(place, other): (usize, &MemberStream)| {
            let leads_it = leader == Some(place) && !stream.is_primary;
            let follows_it = leader == Some(member) && !other.is_primary;
            match other.real_time {
                true => leads_it && is_far_behind(other),
                false => {
                    other.is_expected() || ((leads_it || follows_it || self.merger.is_some()) && is_far_behind(other))
                }
            }
        };
        let awaits_primary = !stream.is_primary && self.election.leader.is_none() && self.view().awaits_others(member);
        awaits_primary || self.streams[..self.inputs].iter().enumerate().any(holds_it_up)
    }

    /// Whether another stream's take has frames that `member` has yet to bring, or may get more. An input that is being
    /// stopped can go on for a moment while this holds, so that a take's files end together.
    pub fn is_behind(&self, member: usize) -> bool {
        let Some(own) = self.streams[member].history.last_time() else {
            return false;
        };
        let kind = self.kind(member);
        let mut spans = self.context.spans.iter().filter(|span| span.source != member && kind.is_cut_by(span));
        !self.streams[member].is_primary
            && spans.any(|span| {
                span.state == SpanState::Open
                    || span.frames.locate(&own, self.context.rules.max_skew).frames.end < span.frames.length
            })
    }

    /// The number that the next take will get.
    pub fn next_take(&self) -> u32 {
        self.context.next_take
    }

    /// What has been decided since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.out)
    }
}
