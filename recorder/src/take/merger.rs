//! Makes one stream of a group's, frame by frame on the leader's timeline.

use std::ops::Range;
use std::sync::Arc;

use mxf_klv::{Ending, Event, Header, Merge, Unit};

use super::context::GroupContext;
use super::frame_time::FrameTime;
use super::history::{History, Serial};
use super::merge_input::MergeInput;
use super::picture_order::{are_in_step, has_picture, known_picture, may_be_long_gop};
use super::span::Span;
use super::stream::MemberStream;
use super::timeline::LeaderTimeline;

/// How units are merged for as long as the leader keeps `leader_header`.
struct MergeLayout {
    leader_header: Arc<Header>,
    merge: Merge,
}

pub(super) struct Merger {
    pub leader: usize,
    /// The leader's first unit not yet merged.
    pub next: Serial,
    parts: Vec<MergeInput>,
    layout: Option<MergeLayout>,
    is_open: bool,
    was_in_take: bool,
    /// The members whose pictures the index cannot describe.
    out_of_step: Vec<usize>,
    /// The members that a warning has named in this take.
    warned_members: Vec<usize>,
    pub warnings: Vec<String>,
}

impl Merger {
    pub(super) fn new(leader: usize, next: Serial) -> Merger {
        Merger {
            leader,
            next,
            parts: Vec::new(),
            layout: None,
            is_open: false,
            was_in_take: false,
            out_of_step: Vec::new(),
            warned_members: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// The members in the merged stream, the leader first.
    pub(super) fn members(&self) -> impl Iterator<Item = usize> {
        std::iter::once(self.leader).chain(self.parts.iter().map(|part| part.member))
    }

    /// Merges each frame that the leader has decided on and that no stream is still awaited for.
    pub(super) fn advance(
        &mut self,
        streams: &[MemberStream],
        context: &GroupContext,
    ) -> Vec<(Event, FrameTime)> {
        let timeline = LeaderTimeline {
            streams,
            leader: &streams[self.leader],
            context,
        };
        let history = &timeline.leader.history;
        let mut events = Vec::new();
        loop {
            if self.is_open
                && let Some(ending) = ending_before(history, self.next)
            {
                self.is_open = false;
                events.push((Event::End(ending), history.time_of(self.next - 1)));
            }
            self.next = self.next.max(history.serials().start);
            let Some(run) = self.prepare_run(timeline) else {
                return events;
            };
            for lead in run {
                if let Some(unit) = self.merge_frame(timeline, lead) {
                    events.push((Event::Unit(Arc::new(unit)), history.time_of(lead)));
                }
                self.next = lead + 1;
                self.is_open = true;
            }
        }
    }

    /// The leader's next run of pictures, once it is clear what goes with it.
    fn prepare_run(&mut self, timeline: LeaderTimeline<'_>) -> Option<Range<Serial>> {
        let history = &timeline.leader.history;
        let first = self.next;
        if first >= timeline.leader.trigger.next {
            return None;
        }
        let lead = &history.get(first)?.unit;
        let run =
            timeline.look_ahead(first, |serial| history.unit(serial).picture.completes_order)?;
        let holds_first = |span: &&Span| {
            span.source == self.leader && (span.first_serial..span.end_serial()).contains(&first)
        };
        let take = timeline.context.spans.iter().filter(holds_first).last();
        let is_mid_take = take.is_some_and(|span| span.first_serial < first);
        // Tracks may come and go between takes, but not within one.
        let may_change =
            self.layout.is_none() || !self.is_open || (!is_mid_take && lead.picture.is_key());

        // Two long-GOP pictures are compared a GOP at a time, before any of it is written.
        let compares = (may_change || lead.picture.is_key())
            && self.has_pictures_to_compare(timeline, lead, may_change);
        let is_next_key = |serial| serial > first && history.unit(serial).picture.is_key();
        let ahead = if compares {
            timeline.look_ahead(first, is_next_key)?
        } else {
            run.clone()
        };
        if self.must_wait(timeline, &run, &ahead, may_change) {
            return None;
        }

        if may_change {
            self.choose_parts(timeline, first);
        } else if is_mid_take {
            self.warn_of_latecomers(timeline, first);
        }
        if compares {
            self.compare_pictures(timeline, ahead, may_change);
        }
        if take.is_some() {
            self.was_in_take = true;
            self.warn_of_left_out(timeline);
        }
        Some(run)
    }

    fn part_of(&self, member: usize) -> Option<&MergeInput> {
        self.parts.iter().find(|part| part.member == member)
    }

    /// The other streams that may be in the next run, with their places.
    fn candidates<'a>(
        &self,
        timeline: LeaderTimeline<'a>,
        may_change: bool,
    ) -> impl Iterator<Item = (usize, &'a MemberStream)> {
        let streams = timeline.streams.iter().enumerate();
        streams.filter(move |&(member, stream)| {
            if member == self.leader {
                false
            } else if may_change {
                stream.history.last().is_none() || timeline.fits(stream, self.next)
            } else {
                self.part_of(member).is_some()
            }
        })
    }

    /// Whether the next run has more than one picture, and one of them may be long-GOP.
    fn has_pictures_to_compare(
        &self,
        timeline: LeaderTimeline<'_>,
        lead: &Arc<Unit>,
        may_change: bool,
    ) -> bool {
        let newest = self
            .candidates(timeline, may_change)
            .filter(|(member, _)| may_change || !self.out_of_step.contains(member))
            .filter_map(|(_, stream)| stream.history.newest());
        let pictures: Vec<_> = newest
            .chain([lead])
            .filter(|unit| has_picture(unit))
            .collect();
        pictures.len() > 1 && pictures.iter().any(|unit| may_be_long_gop(unit))
    }

    /// Whether a stream may yet bring its units for `ahead`, or was stopped before it brought those
    /// for `run`.
    fn must_wait(
        &self,
        timeline: LeaderTimeline<'_>,
        run: &Range<Serial>,
        ahead: &Range<Serial>,
        may_change: bool,
    ) -> bool {
        for (member, stream) in self.candidates(timeline, may_change) {
            let part = self.part_of(member);
            let last = match part {
                Some(part) if !may_change => part.last,
                _ => None,
            };
            if !timeline.has_delivered(stream, last, ahead)
                && timeline.is_worth_waiting_for(stream, ahead.end - 1)
            {
                return true;
            }
            if part.is_some()
                && !timeline.has_delivered(stream, last, run)
                && timeline.was_stopped_too(stream, self.next)
            {
                return true;
            }
        }
        false
    }

    fn warn_of_latecomers(&mut self, timeline: LeaderTimeline<'_>, lead: Serial) {
        let unit = timeline.leader.history.unit(lead);
        let two_frames = unit.header.format().rate.duration_of(2);
        let recently = unit.arrival.checked_sub(two_frames);
        for (member, stream) in timeline.streams.iter().enumerate() {
            if self.warned_members.contains(&member) || self.members().any(|part| part == member) {
                continue;
            }
            let last_arrival = stream.history.newest().map(|newest| newest.arrival);
            if timeline.fits(stream, lead) && last_arrival > recently {
                self.warned_members.push(member);
                self.warnings.push(format!(
                    "input {} came after the take began, so it is in its own file but not in the \
                     merged one",
                    stream.name
                ));
            }
        }
    }

    fn warn_of_left_out(&mut self, timeline: LeaderTimeline<'_>) {
        for &member in &self.out_of_step {
            if self.warned_members.contains(&member) {
                continue;
            }
            self.warned_members.push(member);
            self.warnings.push(format!(
                "the picture of input {} is left out of the merged file, whose one index cannot \
                 describe a second GOP structure; its own file has it",
                timeline.streams[member].name
            ));
        }
    }

    fn choose_parts(&mut self, timeline: LeaderTimeline<'_>, lead: Serial) {
        let parts: Vec<MergeInput> = (0..timeline.streams.len())
            .filter(|&member| member != self.leader)
            .filter_map(|member| MergeInput::starting_at(timeline, member, lead))
            .collect();
        let mut pairs = parts.iter().zip(&self.parts);
        let is_unchanged =
            parts.len() == self.parts.len() && pairs.all(|(new, old)| new.has_same_tracks(old));
        // After a take, a picture that was left out gets another chance.
        if self.was_in_take || !is_unchanged {
            self.layout = None;
            self.out_of_step.clear();
            self.warned_members.clear();
        }
        self.was_in_take = false;
        self.parts = parts;
    }

    /// Leaves out each picture that is not in step with the first, for which the index is made.
    fn compare_pictures(
        &mut self,
        timeline: LeaderTimeline<'_>,
        frames: Range<Serial>,
        is_start: bool,
    ) {
        let history = &timeline.leader.history;
        let is_shown = |part: &&MergeInput| {
            has_picture(&part.model) && !self.out_of_step.contains(&part.member)
        };
        let mut parts = self.parts.iter().filter(is_shown);
        let indexed = if has_picture(history.unit(frames.start)) {
            let units = frames.clone().map(|lead| history.unit(lead));
            units.map(|unit| known_picture(unit)).collect()
        } else if let Some(first) = parts.next() {
            first.pictures(timeline, frames.clone())
        } else {
            Vec::new()
        };
        let is_out_of_step = |part: &&MergeInput| {
            let pictures = part.pictures(timeline, frames.clone());
            let is_unknown = is_start && pictures.first().is_some_and(Option::is_none);
            is_unknown || !are_in_step(&indexed, &pictures)
        };
        let found: Vec<usize> = parts
            .filter(is_out_of_step)
            .map(|part| part.member)
            .collect();
        if !found.is_empty() {
            self.layout = None;
            self.out_of_step.extend(found);
        }
    }

    fn merge_frame(&mut self, timeline: LeaderTimeline<'_>, serial: Serial) -> Option<Unit> {
        let lead = timeline.leader.history.unit(serial);
        let mut units = vec![lead.clone()];
        let mut is_undecodable = false;
        for part in &mut self.parts {
            let has_unit = part.advance(timeline, serial);
            if !has_unit {
                let timecode = lead.timecode.counted_as(part.model.timecode);
                units.push(Arc::new(part.model.stand_in(timecode)));
                continue;
            }
            let lacks_reference = part.decodability.undecodable(&part.model).is_some();
            let is_shown = !self.out_of_step.contains(&part.member);
            // An open GOP's leading pictures are as decodable as the leader's, which the cutter
            // sees to.
            let is_leading = part.model.picture.display_offset < 0;
            is_undecodable |= lacks_reference && is_shown && !is_leading;
            units.push(part.model.clone());
        }
        let is_current = |layout: &MergeLayout| Arc::ptr_eq(&layout.leader_header, &lead.header);
        if !self.layout.as_ref().is_some_and(is_current) {
            self.layout = self.lay_out(timeline, &units);
        }
        let layout = self.layout.as_ref()?;
        let units: Vec<&Unit> = units.iter().map(|unit| &**unit).collect();
        let mut merged = layout.merge.unit(&units)?;
        merged.is_damaged |= is_undecodable;
        Some(merged)
    }

    /// `units` has one unit for each of [`Merger::members`].
    fn lay_out(&self, timeline: LeaderTimeline<'_>, units: &[Arc<Unit>]) -> Option<MergeLayout> {
        let mut named_units = Vec::new();
        let mut left_out = Vec::new();
        for (index, (member, unit)) in self.members().zip(units).enumerate() {
            named_units.push((timeline.streams[member].name.as_str(), &**unit));
            if self.out_of_step.contains(&member) {
                left_out.push(index);
            }
        }
        let merge = Merge::without_pictures_of(&named_units, &left_out)?;
        Some(MergeLayout {
            leader_header: units[0].header.clone(),
            merge,
        })
    }
}

/// How the leader's segment ended before `serial`, if it did. The metadata in its footer does not
/// describe the merged stream.
fn ending_before(history: &History, serial: Serial) -> Option<Ending> {
    match history.before(serial)?.ending.as_ref()? {
        Ending::Footer(_) => Some(Ending::Footer(None)),
        other => Some(other.clone()),
    }
}
