//! The take logic: a pure state machine over all streams of a group. docs/recording.md states its rules.

mod follower;
mod history;
mod merger;
mod roles;
mod rules;
mod sampler;
mod slate;
mod stream;
mod trim;

use std::time::{Duration, SystemTime};

use mxf_klv::{Event, Merge};

use crate::sample::Sample;
use history::{Alignment, Entry};
use merger::Merger;
pub use rules::{Command, MERGED, Member, Output, Rules, Take, When};
use sampler::Sampler;
use slate::{Desk, Step};
use stream::{Role, Stream};

/// How far a file may be read ahead of the streams that it is cut with.
const FILE_LEAD: Duration = Duration::from_secs(2);

/// One timeout can lead to another, so a group is looked at a few times more before it is left alone.
const SETTLING_TICKS: u32 = 8;

/// Cuts a set's streams into takes. It has no clock: time is the arrivals that it is shown, and [`Group::tick`].
pub struct Group {
    desk: Desk,
    /// The inputs, and then the merged stream if there is to be one.
    streams: Vec<Stream>,
    inputs: usize,
    merger: Option<Merger>,
    /// Whether no input is a file.
    is_live: bool,
    /// When a reader last held a unit back, and when anything last happened.
    last_held: SystemTime,
    last_active: SystemTime,
    /// Ticks since every timeout has passed.
    idle_ticks: u32,
    out: Vec<Output>,
}

impl Group {
    /// `first_take` is the number to give the first take.
    pub fn new(name: &str, rules: Rules, members: Vec<Member>, first_take: u32) -> Group {
        let (inputs, is_live) = (members.len(), members.iter().all(|member| member.real_time));
        let merged = (rules.merge && inputs > 1).then(|| Member::stream(MERGED, false));
        let desk = Desk {
            group: name.into(),
            rules,
            next_take: first_take,
            is_rolling: false,
            is_closing: false,
            now: SystemTime::UNIX_EPOCH,
        };
        Group {
            desk,
            streams: members.into_iter().chain(merged).map(Stream::new).collect(),
            inputs,
            merger: None,
            is_live,
            last_held: SystemTime::UNIX_EPOCH,
            last_active: SystemTime::UNIX_EPOCH,
            idle_ticks: 0,
            out: Vec::new(),
        }
    }

    /// Takes one more input, which gets the place after the last. The merged stream moves up by one, or begins.
    pub fn add(&mut self, member: Member) {
        self.is_live &= member.real_time;
        self.streams.insert(self.inputs, Stream::new(member));
        self.inputs += 1;
        if self.desk.rules.merge && self.inputs > 1 && self.streams.len() == self.inputs {
            self.streams.push(Stream::new(Member::stream(MERGED, false)));
        }
    }

    /// A member that has finished counts from now on as if it had never been heard, so that no other follows it.
    pub fn retire(&mut self, member: usize) {
        let stream = &mut self.streams[member];
        (stream.is_primary, stream.first_heard) = (false, None);
        self.settle();
    }

    /// A member that has finished may be heard again.
    pub fn revive(&mut self, member: usize) {
        self.streams[member].is_finished = false;
    }

    /// Takes the next event of the stream at place `member`.
    pub fn push(&mut self, member: usize, event: &Event) {
        match event {
            Event::Unit(unit) => self.desk.now = self.desk.now.max(unit.arrival),
            Event::Held(arrival) => (self.desk.now, self.last_held) = (self.desk.now.max(*arrival), *arrival),
            _ => {}
        }
        self.last_active = self.desk.now;
        let before = (self.leader(), self.reference());
        if !self.streams[member].add(event, None, self.desk.now) {
            self.warn_once(member, "generic", "has more than 64 MiB of generic streams; the rest is not kept".into());
        }
        let after = (self.leader(), self.reference());
        if let Event::Doubt(first, count) = *event {
            let merged =
                self.merger.as_ref().filter(|merger| merger.members().any(|part| part == member)).map(|_| self.inputs);
            self.out.extend(
                [member].into_iter().chain(merged).map(|member| Output::Record(member, Command::Doubt(first, count))),
            );
        }
        if let (Event::Unit(unit), true) = (event, after.1 == Some(member)) {
            let lap = self.streams[member].history.last().map_or(0, |last| last.place().lap);
            self.streams
                .iter_mut()
                .filter_map(|stream| stream.sampler.as_mut())
                .for_each(|sampler| sampler.frame(unit, lap));
        }
        match event {
            Event::Unit(_) | Event::End(_) if before != after || after.1 == Some(member) => self.settle(),
            Event::Unit(_) | Event::End(_) => self.settle_only(member),
            _ => {}
        }
    }

    /// Takes the next sample of the tracker at place `member`.
    pub fn push_sample(&mut self, member: usize, sample: Sample) {
        self.desk.now = self.desk.now.max(sample.arrival);
        self.last_active = self.desk.now;
        let stream = &mut self.streams[member];
        stream.hear(self.desk.now);
        if let Some(sampler) = &mut stream.sampler {
            sampler.push(sample);
        }
    }

    /// Lets time pass. Call it some ten times a second.
    pub fn tick(&mut self, now: SystemTime) {
        let Rules { max_gap, max_skew, .. } = self.desk.rules;
        let is_idle = self.last_active + 2 * (max_gap + max_skew) < now;
        (self.desk.now, self.idle_ticks) = (now, if is_idle { self.idle_ticks.saturating_add(1) } else { 0 });
        if self.idle_ticks < SETTLING_TICKS {
            self.settle();
        }
    }

    /// The operator's switch. It takes effect at each stream's next unit.
    pub fn set_rolling(&mut self, is_rolling: bool) {
        self.desk.is_rolling = is_rolling;
    }

    /// No more will come from `member`. Once that is so of all, every take ends.
    pub fn finish(&mut self, member: usize) {
        self.streams[member].is_finished = true;
        self.desk.is_closing = self.streams[..self.inputs].iter().all(|stream| stream.is_finished);
        self.settle();
    }

    /// Whether a member that is not real-time should wait for the others before its next event.
    pub fn is_ahead(&self, member: usize) -> bool {
        let stream = &self.streams[member];
        let Some(own) = stream.history.last().filter(|_| !stream.real_time) else { return false };
        let is_far_ahead_of = |other: &Stream| {
            let between = Alignment { laps: other.alignment.laps - stream.alignment.laps, frames: 0 };
            let is_far_behind = |last: &Entry| {
                last.cover(own.place(), between).end < -own.unit.header.format().rate.count_in(FILE_LEAD)
            };
            !other.is_finished && other.history.last().is_some_and(is_far_behind)
        };
        let mut files = self.streams[..self.inputs].iter().filter(|other| !other.real_time);
        let is_tied = |other: &Stream| self.merger.is_some() || other.role == Role::Follows(member);
        stream.role == Role::Undecided
            || files.any(|other| other.is_expected() || (is_tied(other) && is_far_ahead_of(other)))
            || matches!(stream.role, Role::Follows(leader) if is_far_ahead_of(&self.streams[leader]))
    }

    /// The number that the next take will get.
    pub fn next_take(&self) -> u32 {
        self.desk.next_take
    }

    /// What has been decided since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.out)
    }

    /// Leaders go first, so that followers see their latest decisions.
    fn settle(&mut self) {
        let roles = self.roles();
        for follows in [false, true] {
            for member in (0..self.inputs).filter(|&member| matches!(roles[member], Role::Follows(_)) == follows) {
                self.cut(member, roles[member]);
            }
        }
        self.merge();
        (0..self.streams.len()).for_each(|member| self.trim(member));
    }

    fn settle_only(&mut self, member: usize) {
        if self.streams[member].role == Role::Undecided {
            return self.settle();
        }
        self.cut(member, self.role(member, self.leader(), self.reference()));
        self.merge();
        self.trim(member);
    }

    fn cut(&mut self, member: usize, role: Role) {
        let mut steps = Vec::new();
        self.assume(member, role, &mut steps);
        self.sample(member);
        self.compare_with_reference(member);
        let (now, max_gap) = (self.desk.now, self.desk.rules.max_gap);
        match role {
            Role::Undecided => {}
            Role::Own => {
                let stream = &mut self.streams[member];
                stream.slate.advance(&mut stream.history, &mut self.desk, &mut steps);
                if stream.is_gone(now, max_gap) {
                    stream.slate.break_off(&stream.history, &self.desk, &mut steps);
                }
            }
            Role::Follows(leader) => {
                let Ok([stream, leader]) = self.streams.get_disjoint_mut([member, leader]) else { return };
                stream.follower.advance(&stream.history, stream.alignment, &leader.slate.spans, &mut steps);
                let has_no_more = stream.history.since(stream.follower.next).is_empty() && stream.sampler.is_none();
                let is_over = !leader.slate.is_recording() && !stream.sampler.as_ref().is_some_and(Sampler::is_behind);
                if self.desk.is_closing || (stream.is_gone(now, max_gap) && (has_no_more || is_over)) {
                    stream.follower.close(&mut steps);
                }
            }
        }
        for step in steps {
            let command = match step {
                Step::Write(take, unit) => Command::Write(take, unit),
                Step::Close(footer) => Command::Close(footer, self.generic_streams(member)),
            };
            self.out.push(Output::Record(member, command));
        }
    }

    fn generic_streams(&self, member: usize) -> mxf_klv::GenericStreams {
        match self.merger.as_ref().filter(|_| member == self.inputs) {
            Some(merger) => Merge::generic_streams(merger.members().map(|member| &self.streams[member].generic)),
            None => self.streams[member].generic.clone(),
        }
    }

    /// Turns a tracker's samples into units.
    fn sample(&mut self, member: usize) {
        let Desk { now, is_closing, rules, .. } = &self.desk;
        let stream = &mut self.streams[member];
        let Some(sampler) = &mut stream.sampler else { return };
        match stream.role {
            Role::Own => sampler.run_free(rules.max_gap),
            Role::Follows(_) => {
                sampler.forget(now.checked_sub(rules.max_skew + rules.max_gap + rules.preroll).unwrap_or(*now))
            }
            Role::Undecided => {}
        }
        for (event, lap) in sampler.take((!is_closing).then_some(*now), rules.max_gap) {
            // Units go on for a while after the last sample, and must not count as signs of life.
            let heard = stream.last_heard;
            stream.add(&event, Some(lap), *now);
            stream.last_heard = heard;
            self.out.push(Output::Made(member, event));
        }
    }

    fn merge(&mut self) {
        let merged = self.inputs;
        let Some(leader) =
            self.reference().filter(|&leader| merged < self.streams.len() && self.streams[leader].role == Role::Own)
        else {
            return;
        };
        if self.merger.as_ref().is_some_and(|merger| merger.leader != leader) {
            // What was merged around another stream has no place in this one's takes.
            self.cut(merged, Role::Undecided);
            (self.merger, self.streams[merged]) = (None, Stream::new(Member::stream(MERGED, false)));
        }
        let first = self.streams[leader].history.serials().start;
        let merger = self.merger.take().unwrap_or_else(|| Merger::new(leader, first));
        let mut warnings = Vec::new();
        let events = self.merger.insert(merger).advance(&self.streams[..merged], &self.desk, &mut warnings);
        self.out.extend(warnings.into_iter().map(Output::Warning));
        for (event, lap) in events {
            if let Event::End(_) = event {
                let generic = self.generic_streams(merged);
                self.out.extend(generic.pieces().map(|piece| Output::Made(merged, Event::Generic(piece))));
            }
            self.streams[merged].add(&event, Some(lap), self.desk.now);
            self.out.push(Output::Made(merged, event));
        }
        self.cut(merged, Role::Follows(leader));
    }

    fn warn_once(&mut self, member: usize, kind: &'static str, what: String) {
        let stream = &mut self.streams[member];
        if stream.first_warning(kind) {
            self.out.push(Output::Warning(format!("input {} {what}", stream.name)));
        }
    }
}
