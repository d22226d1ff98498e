//! What a group does after each event: it decides on takes, writes what is decided, and lets go of the rest.

use std::time::Duration;

use mxf_klv::Event;

use super::context::GroupContext;
use super::follower::StreamKind;
use super::group::Group;
use super::rules::Output;
use super::sampler::Sampler;
use super::trigger::Permission;
use super::{consistency, trim};

/// How long a reader may keep units back after a loss.
const LONGEST_HOLD: Duration = Duration::from_secs(125);

impl Group {
    /// Only a stream that others go by makes them worth a look.
    pub(super) fn settle_after(&mut self, member: usize) {
        if self.election.may_turn_on(member, &self.streams[..self.inputs], &self.context) {
            return self.settle();
        }
        self.compare(member);
        self.decide(member);
        self.cut(member);
        self.merge();
        self.trim(member);
    }

    pub(super) fn settle(&mut self) {
        (0..self.inputs).for_each(|member| self.compare(member));
        // Primaries go first, so that the others see their latest decisions.
        for are_primaries in [true, false] {
            for member in 0..self.inputs {
                if self.streams[member].sampler.is_none() && self.streams[member].is_primary == are_primaries {
                    self.decide(member);
                }
            }
            self.elect();
        }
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
        self.context.spans.forget(self.context.now.checked_sub(self.patience()).filter(|_| self.is_live), &in_use);
    }

    /// Lets a stream's own flags start and end its spans.
    fn decide(&mut self, member: usize) {
        loop {
            let stream = &mut self.streams[member];
            let Some(request) = stream.trigger.advance(&stream.history, &mut self.context) else {
                break;
            };
            let permission = self.view().permission(member, request);
            let stream = &mut self.streams[member];
            stream.trigger.answer(request.serial, permission, &stream.history, &mut self.context);
            match permission {
                Permission::Pending => break,
                // A span gets its audience as it opens, since it may be over before the next election.
                Permission::Granted(_) => self.elect(),
                Permission::Refused => {}
            }
        }
        let stream = &mut self.streams[member];
        let has_units_to_come = stream.sampler.as_ref().is_some_and(Sampler::is_behind);
        if stream.is_gone(self.context.now, self.context.rules.max_gap) && !has_units_to_come {
            stream.trigger.break_off(&stream.history, &mut self.context);
        }
    }

    fn elect(&mut self) {
        let election = self.election.next(&self.streams[..self.inputs], &mut self.context);
        let former = std::mem::replace(&mut self.election, election).reference;
        if let Some(reference) = self.election.reference.filter(|&reference| Some(reference) != former) {
            let history = &self.streams[reference].history;
            let held: Vec<_> = history.serials().map(|serial| history.unit(serial).clone()).collect();
            self.samplers().for_each(|sampler| sampler.change_camera(&held));
        }
    }

    fn compare(&mut self, member: usize) {
        let Some(reference) = self.election.reference.filter(|&reference| reference != member) else {
            return;
        };
        let is_lost = self.streams[member].is_lost(&self.context);
        let Ok([stream, reference]) = self.streams.get_disjoint_mut([member, reference]) else {
            return;
        };
        if stream.sampler.is_some() {
            stream.history.skew = reference.history.skew;
            return;
        }
        let is_cut_with_it = self.merger.is_some()
            || stream.is_primary
            || (self.election.leader.is_some() && self.context.secondaries_follow());
        consistency::measure_skew(stream, reference, &self.context);
        if is_cut_with_it && !is_lost {
            for (kind, warning) in consistency::warnings(stream, reference, &self.context) {
                self.warn_once(member, kind, warning);
            }
        }
    }

    /// Turns a tracker's samples into units.
    fn sample(&mut self, member: usize) {
        let runs_free = self.election.reference.is_none() && !self.view().awaits_others(member);
        let GroupContext { now, is_closing, rules, .. } = &self.context;
        let Some(sampler) = &mut self.streams[member].sampler else {
            return;
        };
        if runs_free {
            sampler.run_free(rules.max_gap);
        } else if self.election.reference.is_some() {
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

    /// How long a unit may have to wait for a decision.
    fn patience(&self) -> Duration {
        let rules = &self.context.rules;
        let is_holding = self.context.now < self.last_held + rules.max_gap;
        rules.max_skew + rules.max_gap + if is_holding { LONGEST_HOLD } else { Duration::ZERO }
    }

    fn trim(&mut self, member: usize) {
        let (stream, merger) = (&self.streams[member], self.merger.as_ref());
        let Some(rate) = stream.history.last_time().map(|last| last.rate) else {
            return;
        };
        let called_for = match self.kind(member) {
            StreamKind::Merged(leader) => trim::needed_by(self.view(), merger, leader, &stream.history),
            _ => trim::needed(self.view(), merger, member),
        };
        let needed = stream.follower.needed(&self.context).map_or(called_for, |own| own.min(called_for));
        let most_units = rate.count_in(self.patience() + self.context.rules.preroll) as u64;
        self.streams[member].history.trim(needed, most_units, self.context.rules.buffer_bytes);
    }
}
