//! Turns what is decided of a stream into commands for its recorder.

use mxf_klv::{GenericStreams, Merge};

use super::cutter::FileStep;
use super::follower::StreamView;
use super::group::Group;
use super::leadership::UNUSUAL_TAKES;
use super::rules::{Command, Output};
use super::span::SpanState;

impl Group {
    /// Writes what is decided of a stream.
    pub(super) fn cut(&mut self, member: usize) {
        let mut follower = std::mem::take(&mut self.streams[member].follower);
        let (inputs, stream) = (self.view(), &self.streams[member]);
        let view = StreamView { kind: self.kind(member), history: &stream.history, context: &self.context };
        let is_input = member < self.inputs && stream.sampler.is_none();
        follower.advance(view, &|source, serial| is_input && inputs.is_awaited(member, source, serial));

        let span = follower.current.and_then(|id| self.context.spans.get(id));
        let has_no_more = match &stream.sampler {
            Some(sampler) => span.is_none_or(|span| span.state != SpanState::Open) && !sampler.is_behind(),
            None => stream.history.since(follower.next).is_empty(),
        };
        let has_signed_off = stream.sampler.is_none()
            && !self.context.rules.ignore_segments
            && stream.history.last().is_some_and(|last| last.is_switched_on && last.ending.is_some());
        let is_over = has_signed_off || stream.is_gone(self.context.now, self.context.rules.max_gap);
        if self.context.is_closing || (has_no_more && is_over) {
            follower.cutter.close(&stream.history);
        }
        let steps = std::mem::take(&mut follower.cutter.steps);
        self.streams[member].follower = follower;
        self.carry_out(member, steps);
        match self.view().unusual_take(member).filter(|_| is_input) {
            Some((kind, warning)) => self.warn_once(member, kind, warning),
            None => self.streams[member].warned.retain(|kind| !UNUSUAL_TAKES.contains(kind)),
        }
    }

    pub(super) fn carry_out(&mut self, member: usize, steps: Vec<FileStep>) {
        for step in steps {
            let command = match step {
                FileStep::Write(take, unit) => Command::Write(take, unit),
                FileStep::Close(footer) => Command::Close(footer, self.generic_streams(member)),
            };
            self.out.push(Output::Record(member, command));
        }
    }

    pub(super) fn generic_streams(&self, member: usize) -> GenericStreams {
        match self.merger.as_ref().filter(|_| member == self.inputs) {
            Some(merger) => Merge::generic_streams(merger.members().map(|member| &self.streams[member].generic)),
            None => self.streams[member].generic.clone(),
        }
    }
}
