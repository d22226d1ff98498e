//! What a group does after each event: it decides on takes, writes what is decided, and lets go of
//! the rest.

use std::time::Duration;

use mxf_klv::Event;

use super::follower::StreamKind;
use super::group::Group;
use super::rules::Output;
use super::sampler::Sampler;
use super::trigger::Permission;
use super::{consistency, trim};

/// How long a reader may keep units back after a loss.
const MAX_HOLD: Duration = Duration::from_secs(125);

impl Group {
    /// Settles after an event of `member`. The other streams are looked at only if they may depend
    /// on it.
    pub(super) fn settle_after(&mut self, member: usize) {
        let inputs = &self.streams[..self.input_count];
        if self.election.may_depend_on(member, inputs, &self.context) {
            self.settle();
            return;
        }
        self.compare_with_reference(member);
        self.decide(member);
        self.cut(member);
        self.merge();
        self.trim(member);
    }

    pub(super) fn settle(&mut self) {
        for member in 0..self.input_count {
            self.compare_with_reference(member);
        }
        // Primaries go first, so that the others see their latest decisions.
        for are_primaries in [true, false] {
            for member in 0..self.input_count {
                let stream = &self.streams[member];
                if !stream.is_tracker() && stream.is_primary == are_primaries {
                    self.decide(member);
                }
            }
            self.elect();
        }
        for member in 0..self.input_count {
            if self.streams[member].is_tracker() {
                self.make_tracker_units(member);
                self.decide(member);
            }
            self.cut(member);
        }
        self.merge();
        for member in 0..self.streams.len() {
            self.trim(member);
        }
        self.forget_old_spans();
    }

    fn forget_old_spans(&mut self) {
        let in_use: Vec<_> = self
            .streams
            .iter()
            .filter_map(|stream| stream.follower.current)
            .collect();
        let cutoff = if self.is_live {
            self.context.now.checked_sub(self.max_decision_delay())
        } else {
            None
        };
        self.context.spans.forget(cutoff, &in_use);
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
            stream.trigger.answer(
                request.serial,
                permission,
                &stream.history,
                &mut self.context,
            );
            match permission {
                Permission::Pending => break,
                // A span gets its scope as it opens, since it may be over before the next election.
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
        let former_reference = self.election.reference;
        let inputs = &self.streams[..self.input_count];
        self.election = self.election.next(inputs, &mut self.context);
        if let Some(reference) = self.election.reference
            && Some(reference) != former_reference
        {
            let history = &self.streams[reference].history;
            let held: Vec<_> = history
                .serials()
                .map(|serial| history.unit(serial).clone())
                .collect();
            for sampler in self.samplers() {
                sampler.change_camera(&held);
            }
        }
    }

    fn compare_with_reference(&mut self, member: usize) {
        let Some(reference) = self.election.reference else {
            return;
        };
        if reference == member {
            return;
        }
        let is_lost = self.streams[member].is_lost(&self.context);
        let Ok([stream, reference]) = self.streams.get_disjoint_mut([member, reference]) else {
            return;
        };
        if stream.is_tracker() {
            stream.history.skew = reference.history.skew;
            return;
        }
        let is_cut_with_it = self.merger.is_some()
            || stream.is_primary
            || (self.election.leader.is_some() && self.context.secondaries_follow());
        consistency::measure_skew(stream, reference, &self.context);
        if is_cut_with_it && !is_lost {
            for warning in consistency::warnings(stream, reference, &self.context) {
                self.warn_once(member, warning);
            }
        }
    }

    /// Turns a tracker's samples into units.
    fn make_tracker_units(&mut self, member: usize) {
        let has_reference = self.election.reference.is_some();
        let runs_free = !has_reference && !self.view().awaits_others(member);
        let now = self.context.now;
        let rules = &self.context.rules;
        let Some(sampler) = &mut self.streams[member].sampler else {
            return;
        };
        if runs_free {
            sampler.run_free(rules.max_gap);
        } else if has_reference {
            let max_age = rules.max_skew + rules.max_gap + rules.preroll;
            sampler.forget(now.checked_sub(max_age).unwrap_or(now));
        }
        let until = if self.context.is_closing {
            None
        } else {
            Some(now)
        };
        for event in sampler.take_events(until, rules.max_gap) {
            if let Event::Unit(unit) = &event {
                self.add_unit(member, unit);
            } else {
                self.streams[member].add_event(&event);
            }
            self.outputs.push(Output::Made(member, event));
        }
    }

    /// How long a unit may have to wait for a decision.
    fn max_decision_delay(&self) -> Duration {
        let rules = &self.context.rules;
        let is_holding = self.context.now < self.last_held + rules.max_gap;
        let hold = if is_holding { MAX_HOLD } else { Duration::ZERO };
        rules.max_skew + rules.max_gap + hold
    }

    fn trim(&mut self, member: usize) {
        let stream = &self.streams[member];
        let merger = self.merger.as_ref();
        let Some(rate) = stream.history.last_time().map(|last| last.rate) else {
            return;
        };
        let called_for = match self.kind(member) {
            StreamKind::Merged(leader) => {
                trim::needed_by(self.view(), merger, leader, &stream.history)
            }
            _ => trim::needed(self.view(), merger, member),
        };
        let needed = stream
            .follower
            .needed(&self.context)
            .map_or(called_for, |for_follower| for_follower.min(called_for));
        let max_units =
            rate.count_in(self.max_decision_delay() + self.context.rules.preroll) as u64;
        self.streams[member]
            .history
            .trim(needed, max_units, self.context.rules.buffer_bytes);
    }
}
