//! The take logic: a pure state machine over all streams of a group. docs/recording.md states its rules.
//!
//! A stream's [`trigger`] turns its flags into spans, as far as [`leadership`] lets it. Each stream's [`follower`] finds the
//! span that its units belong to, and its [`cutter`] lays them out as files.

mod agreement;
mod cutter;
mod desk;
mod follower;
mod history;
mod leadership;
mod mark;
mod merger;
mod rules;
mod sampler;
mod span;
mod stream;
mod trigger;
mod trim;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Event, Merge, Timecode, Unit};

use crate::sample::Sample;
use cutter::Step;
use desk::Desk;
use follower::{Kind, Scene};
use leadership::{Inputs, UNUSUAL_TAKES};
use mark::{moment_of, nanoseconds};
use merger::Merger;
pub use rules::{Command, MERGED, Member, Output, Rules, Take, When};
use sampler::Sampler;
use span::{Audience, Spans, State};
use stream::Stream;
use trigger::Permission;

/// How far a file may be read ahead of the streams that it is cut with.
const FILE_LEAD: Duration = Duration::from_secs(2);
/// How long a reader may keep units back after a loss.
const LONGEST_HOLD: Duration = Duration::from_secs(125);
/// One timeout can lead to another, so a group is looked at a few times more before it is left alone.
const SETTLING_TICKS: u32 = 8;

/// Cuts a set's streams into takes. It has no clock: time is the arrivals that it is shown, and [`Group::tick`].
pub struct Group {
    desk: Desk,
    /// The inputs, and then the merged stream if there is to be one.
    streams: Vec<Stream>,
    inputs: usize,
    leader: Option<usize>,
    /// The input whose timeline trackers and the merged stream take.
    reference: Option<usize>,
    /// That of the input which is furthest behind.
    greatest_skew: i64,
    merger: Option<Merger>,
    /// Whether no input is a file.
    is_live: bool,
    /// The timecode of the first unit that came.
    first_timecode: Option<Timecode>,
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
        let desk = Desk {
            group: name.into(),
            rules,
            spans: Spans::default(),
            next_take: first_take,
            is_rolling: false,
            is_closing: false,
            now: SystemTime::UNIX_EPOCH,
        };
        let mut group = Group {
            desk,
            streams: Vec::new(),
            inputs: 0,
            leader: None,
            reference: None,
            greatest_skew: 0,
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
        self.streams.insert(self.inputs, Stream::new(self.inputs, member));
        self.inputs += 1;
        if self.desk.rules.merge && self.inputs > 1 && self.streams.len() == self.inputs {
            self.streams.push(Stream::new(self.inputs, Member::stream(MERGED, false)));
        }
    }

    /// A member that has finished counts from now on as if it had never been heard, so that no other follows it.
    pub fn retire(&mut self, member: usize) {
        let stream = &mut self.streams[member];
        let was_primary = std::mem::take(&mut stream.is_primary);
        stream.terms.clear();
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
            Event::Unit(unit) => self.desk.now = self.desk.now.max(unit.arrival),
            Event::Held(arrival) => {
                self.desk.now = self.desk.now.max(*arrival);
                self.last_held = *arrival;
            }
            _ => {}
        }
        self.last_active = self.desk.now;
        if !self.streams[member].add(event) {
            self.warn_once(member, "generic", "has more than 64 MiB of generic streams; the rest is not kept".into());
        }
        match event {
            Event::Unit(unit) => {
                self.streams[member].hear(if unit.is_early { self.desk.now } else { unit.arrival });
                self.add_unit(member, unit);
                if self.reference == Some(member) {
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
        self.desk.now = now;
        self.idle_ticks = if is_idle { self.idle_ticks.saturating_add(1) } else { 0 };
        if self.idle_ticks < SETTLING_TICKS {
            self.settle();
        }
    }

    /// The operator's switch. It takes effect at each stream's next unit. Turning it off also ends the takes that have
    /// lost their primary, and those that secondaries began before the primary came.
    pub fn set_rolling(&mut self, is_rolling: bool) {
        self.desk.is_rolling = is_rolling;
        if is_rolling {
            return;
        }
        self.desk.spans.release_orphans(None, moment_of(self.desk.now));
        if self.leader.is_some() && self.desk.secondaries_follow() {
            let may_cut = |stream: &&mut Stream| !stream.is_primary && stream.sampler.is_none();
            for stream in self.streams[..self.inputs].iter_mut().filter(may_cut) {
                stream.trigger.cut(&stream.history, &mut self.desk);
            }
        }
    }

    /// No more will come from `member`. Once that is so of all, every take ends.
    pub fn finish(&mut self, member: usize) {
        let stream = &mut self.streams[member];
        stream.is_finished = true;
        stream.history.runs_end = stream.history.serials().end;
        self.desk.is_closing = self.streams[..self.inputs].iter().all(|stream| stream.is_finished);
        self.settle();
    }

    /// Whether a member that is not real-time should wait for the others before its next event.
    pub fn is_ahead(&self, member: usize) -> bool {
        let stream = &self.streams[member];
        let Some(own) = stream.history.last_mark().filter(|_| !stream.real_time) else { return false };
        let is_far_behind = |other: &Stream| {
            let is_far = |last: mark::Mark| match other.real_time {
                true => last.cover(&own, self.desk.rules.max_skew).frames.end < -own.rate.count_in(FILE_LEAD),
                false => last.moment < own.moment - nanoseconds(FILE_LEAD),
            };
            !other.is_finished && other.history.last_mark().is_some_and(is_far)
        };
        let leader = self.leader.filter(|_| self.desk.secondaries_follow());
        let holds_it_up = |(place, other): (usize, &Stream)| {
            let leads_it = leader == Some(place) && !stream.is_primary;
            let follows_it = leader == Some(member) && !other.is_primary;
            match other.real_time {
                true => leads_it && is_far_behind(other),
                false => {
                    other.is_expected() || ((leads_it || follows_it || self.merger.is_some()) && is_far_behind(other))
                }
            }
        };
        let awaits_primary = !stream.is_primary && self.leader.is_none() && self.view().awaits_others(member);
        awaits_primary || self.streams[..self.inputs].iter().enumerate().any(holds_it_up)
    }

    /// Whether another stream's take has frames that `member` has yet to bring, or may get more. An input that is being
    /// stopped can go on for a moment while this holds, so that a take's files end together.
    pub fn is_behind(&self, member: usize) -> bool {
        let Some(own) = self.streams[member].history.last_mark() else { return false };
        let kind = self.kind(member);
        let mut spans = self.desk.spans.iter().filter(|span| span.source != member && kind.is_cut_by(span));
        !self.streams[member].is_primary
            && spans.any(|span| {
                span.state == State::Open
                    || span.frames.cover(&own, self.desk.rules.max_skew).frames.end < span.frames.length
            })
    }

    /// The number that the next take will get.
    pub fn next_take(&self) -> u32 {
        self.desk.next_take
    }

    /// What has been decided since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.out)
    }

    fn view(&self) -> Inputs<'_> {
        Inputs { streams: &self.streams[..self.inputs], desk: &self.desk }
    }

    fn kind(&self, member: usize) -> Kind {
        match &self.merger {
            Some(merger) if member == self.inputs => Kind::Merged(merger.leader),
            _ if self.streams[member].sampler.is_some() => Kind::Tracker(member),
            _ => Kind::Input(member),
        }
    }

    fn samplers(&mut self) -> impl Iterator<Item = &mut Sampler> {
        self.streams.iter_mut().filter_map(|stream| stream.sampler.as_mut())
    }

    fn add_unit(&mut self, member: usize, unit: &Arc<Unit>) {
        let file_zero = *self.first_timecode.get_or_insert(unit.timecode);
        self.streams[member].add_unit(unit, file_zero, &self.desk);
    }

    /// Only a stream that others go by makes them worth a look.
    fn settle_after(&mut self, member: usize) {
        let stream = &self.streams[member];
        let span = stream.trigger.open.and_then(|id| self.desk.spans.get(id));
        let has_audience = span.is_some_and(|span| span.audience > Audience::SourceOnly);
        let is_new = stream.history.serials().end <= 1;
        let leads = stream.is_primary || [self.leader, self.reference].contains(&Some(member));
        if is_new || has_audience || (leads && self.is_heeded(member)) || self.reference.is_none() {
            return self.settle();
        }
        self.compare(member);
        self.decide(member);
        self.cut(member);
        self.merge();
        self.trim(member);
    }

    /// Of many primaries, only the first is gone by.
    fn is_heeded(&self, member: usize) -> bool {
        [self.leader, self.reference, self.view().leader()].contains(&Some(member))
    }

    fn settle(&mut self) {
        (0..self.inputs).for_each(|member| self.compare(member));
        self.greatest_skew = self.streams.iter().map(|stream| stream.history.skew).max().unwrap_or(0);
        // Primaries go first, so that the others see their latest decisions.
        for are_primaries in [true, false] {
            for member in 0..self.inputs {
                if self.streams[member].sampler.is_none() && self.streams[member].is_primary == are_primaries {
                    self.decide(member);
                }
            }
        }
        self.elect();
        for member in 0..self.inputs {
            if self.streams[member].sampler.is_some() {
                self.sample(member);
                self.decide(member);
            }
            self.cut(member);
        }
        self.merge();
        (0..self.streams.len()).for_each(|member| self.trim(member));
        let in_use: Vec<_> = self.streams.iter().filter_map(|stream| stream.follower.current).collect();
        self.desk.spans.forget(self.desk.now.checked_sub(self.patience()).filter(|_| self.is_live), &in_use);
    }

    /// Finds the leader and the reference, and has the others cut by their takes.
    fn elect(&mut self) {
        let (leader, reference) = (self.view().leader(), self.view().reference(self.reference));
        // A stream that takes over from a silent one answers for the time since then.
        let vacant_since = |former: Option<usize>| {
            let former = former.map(|former| &self.streams[former]);
            former.filter(|former| former.is_silent(self.desk.now, self.desk.rules.max_gap))?.last_heard
        };
        let widest = if self.desk.secondaries_follow() { Audience::Secondaries } else { Audience::Trackers };
        let roles = [
            (leader, vacant_since(self.leader), widest),
            (reference, vacant_since(self.reference), Audience::Trackers),
        ];
        for (source, since, audience) in roles {
            let is_recent = |span: &&mut span::Span| span.ended.is_none() || since.is_some() && span.ended > since;
            for span in self.desk.spans.iter_mut().filter(|span| Some(span.source) == source).filter(is_recent) {
                span.audience = span.audience.max(audience);
            }
        }
        self.leader = leader;
        if std::mem::replace(&mut self.reference, reference) != reference
            && let Some(history) = reference.map(|reference| &self.streams[reference].history)
        {
            let held: Vec<_> = history.serials().map(|serial| history.unit(serial).clone()).collect();
            self.samplers().for_each(|sampler| sampler.change_camera(&held));
        }
    }

    /// Lets a stream's own flags start and end its spans.
    fn decide(&mut self, member: usize) {
        loop {
            let stream = &mut self.streams[member];
            let Some(request) = stream.trigger.advance(&stream.history, &mut self.desk) else { break };
            let permission = self.view().permission(member, request);
            let stream = &mut self.streams[member];
            stream.trigger.answer(request.serial, permission, &stream.history, &mut self.desk);
            match permission {
                Permission::Pending => break,
                Permission::Granted(_) => self.open_to_others(member),
                Permission::Refused => {}
            }
        }
        let stream = &mut self.streams[member];
        let has_units_to_come = stream.sampler.as_ref().is_some_and(Sampler::is_behind);
        if stream.is_gone(self.desk.now, self.desk.rules.max_gap) && !has_units_to_come {
            stream.trigger.break_off(&stream.history, &mut self.desk);
        }
    }

    /// A span gets its audience as it opens, since it may be over before the next election.
    fn open_to_others(&mut self, member: usize) {
        if self.is_heeded(member) || self.view().reference(self.reference) == Some(member) {
            self.elect();
        }
    }

    fn compare(&mut self, member: usize) {
        let Some(reference) = self.reference.filter(|&reference| reference != member) else { return };
        let is_lost = self.view().is_lost(&self.streams[member]);
        let Ok([stream, reference]) = self.streams.get_disjoint_mut([member, reference]) else { return };
        if stream.sampler.is_some() {
            stream.history.skew = reference.history.skew;
            return;
        }
        let is_cut_with_it =
            self.merger.is_some() || stream.is_primary || (self.leader.is_some() && self.desk.secondaries_follow());
        agreement::measure_skew(stream, reference, &self.desk);
        if is_cut_with_it && !is_lost {
            for (kind, warning) in agreement::warnings(stream, reference, &self.desk) {
                self.warn_once(member, kind, warning);
            }
        }
    }

    /// Writes what is decided of a stream.
    fn cut(&mut self, member: usize) {
        let mut follower = std::mem::take(&mut self.streams[member].follower);
        let (inputs, stream) = (self.view(), &self.streams[member]);
        let scene = Scene { kind: self.kind(member), history: &stream.history, desk: &self.desk };
        let is_input = member < self.inputs && stream.sampler.is_none();
        follower.advance(scene, &|source, serial| is_input && inputs.is_awaited(member, source, serial));

        let span = follower.current.and_then(|id| self.desk.spans.get(id));
        let has_no_more = match &stream.sampler {
            Some(sampler) => span.is_none_or(|span| span.state != State::Open) && !sampler.is_behind(),
            None => stream.history.since(follower.next).is_empty(),
        };
        if self.desk.is_closing || (has_no_more && stream.is_gone(self.desk.now, self.desk.rules.max_gap)) {
            follower.cutter.close(&stream.history);
        }
        let steps = std::mem::take(&mut follower.cutter.steps);
        self.streams[member].follower = follower;
        self.carry_out(member, steps);
        match self.view().unusual_take(member, self.leader).filter(|_| is_input) {
            Some((kind, warning)) => self.warn_once(member, kind, warning),
            None => self.streams[member].warned.retain(|kind| !UNUSUAL_TAKES.contains(kind)),
        }
    }

    fn carry_out(&mut self, member: usize, steps: Vec<Step>) {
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
        let runs_free = self.reference.is_none() && !self.view().awaits_others(member);
        let Desk { now, is_closing, rules, .. } = &self.desk;
        let Some(sampler) = &mut self.streams[member].sampler else { return };
        if runs_free {
            sampler.run_free(rules.max_gap);
        } else if self.reference.is_some() {
            sampler.forget(now.checked_sub(rules.max_skew + rules.max_gap + rules.preroll).unwrap_or(*now));
        }
        for event in sampler.take((!is_closing).then_some(*now), rules.max_gap) {
            match &event {
                Event::Unit(unit) => self.add_unit(member, unit),
                other => drop(self.streams[member].add(other)),
            }
            self.out.push(Output::Made(member, event));
        }
    }

    fn merge(&mut self) {
        if self.streams.len() == self.inputs {
            return;
        }
        self.advance_merger();
        let Some(reference) = self.reference else { return };
        let has_frames_left = |merger: &Merger| {
            let mut spans = self.desk.spans.iter().filter(|span| span.source == merger.leader);
            !self.desk.is_closing && spans.any(|span| span.state != State::Open && span.end_serial() > merger.next)
        };
        if self.merger.as_ref().is_none_or(|merger| merger.leader != reference && !has_frames_left(merger)) {
            // What was merged around another stream has no place in this one's takes.
            let merged = &mut self.streams[self.inputs];
            merged.follower.cutter.close(&merged.history);
            let steps = std::mem::take(&mut merged.follower.cutter.steps);
            self.carry_out(self.inputs, steps);
            self.streams[self.inputs] = Stream::new(self.inputs, Member::stream(MERGED, false));
            if let Some(former) = self.merger.replace(Merger::new(reference, self.streams[reference].unmerged)) {
                self.streams[former.leader].unmerged = former.next;
            }
            self.advance_merger();
        }
    }

    fn advance_merger(&mut self) {
        let merged = self.inputs;
        let Some(merger) = &mut self.merger else { return };
        let events = merger.advance(&self.streams[..merged], &self.desk);
        self.out.extend(merger.warnings.drain(..).map(Output::Warning));
        for (event, mark) in events {
            if let Event::Unit(unit) = &event {
                self.streams[merged].history.push(unit.clone(), mark, false);
            } else {
                let generic = self.generic_streams(merged);
                self.out.extend(generic.pieces().map(|piece| Output::Made(merged, Event::Generic(piece))));
                self.streams[merged].add(&event);
            }
            self.out.push(Output::Made(merged, event));
        }
        self.cut(merged);
    }

    /// How long a unit may have to wait for a decision.
    fn patience(&self) -> Duration {
        let rules = &self.desk.rules;
        let is_holding = self.desk.now < self.last_held + rules.max_gap;
        rules.max_skew + rules.max_gap + if is_holding { LONGEST_HOLD } else { Duration::ZERO }
    }

    fn trim(&mut self, member: usize) {
        let (stream, merger) = (&self.streams[member], self.merger.as_ref());
        let Some(rate) = stream.history.last_mark().map(|last| last.rate) else { return };
        let called_for = match self.kind(member) {
            Kind::Merged(leader) => trim::needed_by(self.view(), merger, leader, &stream.history),
            _ => trim::needed(self.view(), merger, self.reference, self.greatest_skew, member),
        };
        let needed = stream.follower.needed(&self.desk).map_or(called_for, |own| own.min(called_for));
        let most_units = rate.count_in(self.patience() + self.desk.rules.preroll) as u64;
        self.streams[member].history.trim(needed, most_units, self.desk.rules.buffer_bytes);
    }

    fn warn_once(&mut self, member: usize, kind: &'static str, what: String) {
        let stream = &mut self.streams[member];
        if stream.first_warning(kind) {
            self.out.push(Output::Warning(format!("input {} {what}", stream.name)));
        }
    }
}
