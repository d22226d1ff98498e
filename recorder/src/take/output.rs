//! Turns what is decided of a stream into commands for its recorder.

use mxf_klv::{GenericStreams, Merge};

use super::cutter::FileStep;
use super::follower::{Follower, StreamView};
use super::group::Group;
use super::leadership::UNUSUAL_TAKES;
use super::rules::{Command, Output};
use super::span::SpanState;

impl Group {
    /// Writes what is decided of a stream.
    pub(super) fn cut(&mut self, member: usize) {
        let mut follower = std::mem::take(&mut self.streams[member].follower);
        let group = self.view();
        let stream = &self.streams[member];
        let view = StreamView {
            kind: self.kind(member),
            history: &stream.history,
            context: &self.context,
        };
        let is_mxf_input = member < self.input_count && !stream.is_tracker();
        let is_awaited = |source, serial| is_mxf_input && group.is_awaited(member, source, serial);
        follower.advance(view, &is_awaited);
        if self.context.is_closing || self.has_run_out(member, &follower) {
            follower.cutter.close(&stream.history);
        }
        let steps = std::mem::take(&mut follower.cutter.steps);
        self.streams[member].follower = follower;
        self.emit_commands(member, steps);

        if is_mxf_input && let Some(warning) = self.view().unusual_take(member) {
            self.warn_once(member, warning);
        } else {
            let warned = &mut self.streams[member].warned;
            warned.retain(|kind| !UNUSUAL_TAKES.contains(kind));
        }
    }

    /// Whether a stream has stopped, and `follower` has dealt with all of its units.
    fn has_run_out(&self, member: usize, follower: &Follower) -> bool {
        let stream = &self.streams[member];
        let rules = &self.context.rules;
        let has_no_more = match &stream.sampler {
            Some(sampler) => {
                let span = follower.current.and_then(|id| self.context.spans.get(id));
                span.is_none_or(|span| span.state != SpanState::Open) && !sampler.is_behind()
            }
            None => stream.history.since(follower.next).is_empty(),
        };
        let has_ended_segment = !stream.is_tracker()
            && !rules.ignore_segments
            && stream.history.has_ended_while_switched_on();
        let has_stopped = has_ended_segment || stream.is_gone(self.context.now, rules.max_gap);
        has_no_more && has_stopped
    }

    pub(super) fn emit_commands(&mut self, member: usize, steps: Vec<FileStep>) {
        for step in steps {
            let command = match step {
                FileStep::Write(take, unit) => Command::Write(take, unit),
                FileStep::Close(footer) => Command::Close(footer, self.generic_streams(member)),
            };
            self.outputs.push(Output::Record(member, command));
        }
    }

    pub(super) fn generic_streams(&self, member: usize) -> GenericStreams {
        match &self.merger {
            Some(merger) if member == self.input_count => {
                let parts = merger.members().map(|part| &self.streams[part].generic);
                Merge::generic_streams(parts)
            }
            _ => self.streams[member].generic.clone(),
        }
    }
}
