//! A group's merged stream: whose frames it has, and its way into files.

use mxf_klv::Event;

use super::group::Group;
use super::merger::Merger;
use super::rules::{MERGED, Member, Output};
use super::span::SpanState;
use super::stream::MemberStream;

impl Group {
    pub(super) fn merge(&mut self) {
        if self.streams.len() == self.inputs {
            return;
        }
        self.advance_merger();
        let Some(reference) = self.election.reference else {
            return;
        };
        let has_frames_left = |merger: &Merger| {
            let mut spans = self.context.spans.iter().filter(|span| span.source == merger.leader);
            !self.context.is_closing
                && spans.any(|span| span.state != SpanState::Open && span.end_serial() > merger.next)
        };
        if self.merger.as_ref().is_none_or(|merger| merger.leader != reference && !has_frames_left(merger)) {
            // What was merged around another stream has no place in this one's takes.
            let merged = &mut self.streams[self.inputs];
            merged.follower.cutter.close(&merged.history);
            let steps = std::mem::take(&mut merged.follower.cutter.steps);
            self.carry_out(self.inputs, steps);
            self.streams[self.inputs] = MemberStream::new(self.inputs, Member::stream(MERGED, false));
            if let Some(former) = self.merger.replace(Merger::new(reference, self.streams[reference].unmerged)) {
                self.streams[former.leader].unmerged = former.next;
            }
            self.advance_merger();
        }
    }

    fn advance_merger(&mut self) {
        let merged = self.inputs;
        let Some(merger) = &mut self.merger else {
            return;
        };
        let events = merger.advance(&self.streams[..merged], &self.context);
        self.out.extend(merger.warnings.drain(..).map(Output::Warning));
        for (event, time) in events {
            if let Event::Unit(unit) = &event {
                self.streams[merged].history.push(unit.clone(), time, false);
            } else {
                let generic = self.generic_streams(merged);
                self.out.extend(generic.pieces().map(|piece| Output::Made(merged, Event::Generic(piece))));
                self.streams[merged].add(&event);
            }
            self.out.push(Output::Made(merged, event));
        }
        self.cut(merged);
    }
}
