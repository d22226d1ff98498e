//! A group's merged stream: whose frames it has, and its way into files.

use mxf_klv::Event;

use super::group::Group;
use super::merger::Merger;
use super::rules::{MERGED, Member, Output};
use super::span::{Span, SpanState};
use super::stream::MemberStream;

impl Group {
    pub(super) fn merge(&mut self) {
        let has_merged_stream = self.streams.len() > self.input_count;
        if !has_merged_stream {
            return;
        }
        self.advance_merger();
        let Some(reference) = self.election.reference else {
            return;
        };
        let is_outdated =
            |merger: &Merger| merger.leader != reference && !self.has_take_to_finish(merger);
        if self.merger.as_ref().is_none_or(is_outdated) {
            self.restart_merger(reference);
            self.advance_merger();
        }
    }

    /// Whether a take of the merger's leader has ended, and has frames that are still to be merged.
    fn has_take_to_finish(&self, merger: &Merger) -> bool {
        let is_unfinished = |span: &Span| {
            span.source == merger.leader
                && span.state != SpanState::Open
                && span.end_serial() > merger.next
        };
        !self.context.is_closing && self.context.spans.iter().any(is_unfinished)
    }

    /// Starts the merged stream anew, since what was merged around another stream has no place in
    /// the takes of `leader`.
    fn restart_merger(&mut self, leader: usize) {
        let merged = self.input_count;
        let stream = &mut self.streams[merged];
        stream.follower.cutter.close(&stream.history);
        let steps = std::mem::take(&mut stream.follower.cutter.steps);
        self.emit_commands(merged, steps);
        self.streams[merged] = MemberStream::new(merged, Member::stream(MERGED, false));

        let merger = Merger::new(leader, self.streams[leader].first_unmerged);
        if let Some(former) = &self.merger {
            self.streams[former.leader].first_unmerged = former.next;
        }
        self.merger = Some(merger);
    }

    fn advance_merger(&mut self) {
        let merged = self.input_count;
        let Some(merger) = &mut self.merger else {
            return;
        };
        let events = merger.advance(&self.streams[..merged], &self.context);
        self.outputs
            .extend(merger.warnings.drain(..).map(Output::Warning));
        for (event, time) in events {
            if let Event::Unit(unit) = &event {
                self.streams[merged].history.push(unit.clone(), time, false);
            } else {
                let generic = self.generic_streams(merged);
                for piece in generic.pieces() {
                    self.outputs
                        .push(Output::Made(merged, Event::Generic(piece)));
                }
                self.streams[merged].add_event(&event);
            }
            self.outputs.push(Output::Made(merged, event));
        }
        self.cut(merged);
    }
}
