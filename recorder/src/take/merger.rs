//! Makes one stream of a group's, frame by frame on the leader's timeline.

use std::ops::Range;
use std::sync::Arc;

use mxf_klv::{Codec, Decodability, Ending, Event, Header, Merge, Picture, Unit};

use super::context::GroupContext;
use super::frame_time::FrameTime;
use super::history::Serial;
use super::stream::MemberStream;
use super::timeline::LeaderTimeline;

/// Another stream's place in the merged one.
struct MergeInput {
    member: usize,
    /// Its latest unit, which stand-ins are modelled on.
    model: Arc<Unit>,
    /// Its unit in the last frame merged, if it had one. Counting on from there holds through a jam.
    last: Option<Serial>,
    /// Since its last missing unit.
    decodability: Decodability,
}

pub(super) struct Merger {
    pub leader: usize,
    /// The leader's first unit not yet merged.
    pub next: Serial,
    parts: Vec<MergeInput>,
    /// With the leader's header that it was made for.
    merge: Option<(Arc<Header>, Merge)>,
    is_open: bool,
    was_in_take: bool,
    /// The members whose pictures the index cannot describe.
    out_of_step: Vec<usize>,
    /// The members that a warning has named in this take.
    named: Vec<usize>,
    pub warnings: Vec<String>,
}

fn may_be_long_gop(unit: &Unit) -> bool {
    let codec = unit.header.format().picture().map(|track| track.codec);
    matches!(codec, Some(Codec::H264 | Codec::Hevc | Codec::Mpeg2))
}

/// Whether the index entry that is made for `first` is true of `other` too.
fn is_in_step(first: Picture, other: Picture) -> bool {
    let starts_there = !first.is_key() || (other.is_key() && other.precharge() <= first.precharge());
    first.display_offset == other.display_offset && starts_there
}

impl Merger {
    pub(super) fn new(leader: usize, next: Serial) -> Merger {
        Merger {
            leader,
            next,
            parts: Vec::new(),
            merge: None,
            is_open: false,
            was_in_take: false,
            out_of_step: Vec::new(),
            named: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// The members in the merged stream, the leader first.
    pub(super) fn members(&self) -> impl Iterator<Item = usize> {
        std::iter::once(self.leader).chain(self.parts.iter().map(|part| part.member))
    }

    /// Merges each frame that the leader has decided on and that no stream is still awaited for.
    pub(super) fn advance(&mut self, streams: &[MemberStream], context: &GroupContext) -> Vec<(Event, FrameTime)> {
        let timeline = LeaderTimeline { streams, leader: &streams[self.leader], context };
        let history = &timeline.leader.history;
        let mut events = Vec::new();
        loop {
            let ending = history.before(self.next).and_then(|entry| entry.ending.clone());
            if let Some(ending) = ending.filter(|_| self.is_open) {
                self.is_open = false;
                let ending = if let Ending::Footer(_) = ending { Ending::Footer(None) } else { ending };
                events.push((Event::End(ending), history.time_of(self.next - 1)));
            }
            self.next = self.next.max(history.serials().start);
            let Some(run) = self.prepare_run(timeline) else {
                return events;
            };
            for lead in run {
                let merged = self.merge_frame(timeline, lead);
                events.extend(merged.map(|unit| (Event::Unit(Arc::new(unit)), history.time_of(lead))));
                self.next = lead + 1;
                self.is_open = true;
            }
        }
    }

    /// The leader's next run of pictures, once it is clear what goes with it.
    fn prepare_run(&mut self, timeline: LeaderTimeline<'_>) -> Option<Range<Serial>> {
        let (history, first) = (&timeline.leader.history, self.next);
        let lead = &history.get(first).filter(|_| first < timeline.leader.trigger.next)?.unit;
        let run = timeline.look_ahead(first, |serial| history.unit(serial).picture.completes_order)?;
        let own_spans = || timeline.context.spans.iter().filter(|span| span.source == self.leader);
        let take = own_spans().filter(|span| (span.first_serial..span.end_serial()).contains(&first)).last();
        let is_mid_take = take.is_some_and(|span| span.first_serial < first);
        // Tracks may come and go between takes, but not within one.
        let may_change = self.merge.is_none() || !self.is_open || (!is_mid_take && lead.picture.is_key());
        let has_part = |member| self.parts.iter().any(|part| part.member == member);
        let others = timeline.streams.iter().enumerate().filter(|&(member, stream)| {
            let may_fit = stream.history.last().is_none() || timeline.fits(stream, first);
            member != self.leader && if may_change { may_fit } else { has_part(member) }
        });

        // Two long-GOP pictures are compared a GOP at a time, before any of it is written.
        let with_pictures = others.clone().filter(|(member, _)| may_change || !self.out_of_step.contains(member));
        let newest = with_pictures.filter_map(|(_, stream)| stream.history.newest()).chain([lead]);
        let pictures: Vec<_> = newest.filter(|unit| unit.header.format().picture().is_some()).collect();
        let compares = pictures.len() > 1
            && pictures.iter().any(|unit| may_be_long_gop(unit))
            && (may_change || lead.picture.is_key());
        let is_next_key = |serial| serial > first && history.unit(serial).picture.is_key();
        let ahead = if compares { timeline.look_ahead(first, is_next_key)? } else { run.clone() };

        for (member, stream) in others {
            let last = self.parts.iter().find(|part| part.member == member && !may_change).and_then(|part| part.last);
            if !timeline.has_brought(stream, last, &ahead) && timeline.is_in_time(stream, ahead.end - 1) {
                return None;
            }
            if has_part(member) && !timeline.has_brought(stream, last, &run) && timeline.was_stopped_too(stream, first)
            {
                return None;
            }
        }
        if may_change {
            self.choose_parts(timeline, first);
        } else if is_mid_take {
            self.name_latecomers(timeline, first);
        }
        if compares {
            self.compare_pictures(timeline, ahead, may_change);
        }
        self.was_in_take |= take.is_some();
        if take.is_some() {
            self.name_left_out(timeline);
        }
        Some(run)
    }

    fn name_latecomers(&mut self, timeline: LeaderTimeline<'_>, lead: Serial) {
        let unit = timeline.leader.history.unit(lead);
        let recently = unit.arrival.checked_sub(unit.header.format().rate.duration_of(2));
        for (member, stream) in timeline.streams.iter().enumerate() {
            let is_there = || timeline.fits(stream, lead) && stream.history.newest().map(|own| own.arrival) > recently;
            if !self.named.contains(&member) && self.members().all(|part| part != member) && is_there() {
                self.named.push(member);
                self.warnings.push(format!(
                    "input {} came after the take began, so it is in its own file but not in the merged one",
                    stream.name
                ));
            }
        }
    }

    fn name_left_out(&mut self, timeline: LeaderTimeline<'_>) {
        for &member in self.out_of_step.iter().filter(|member| !self.named.contains(member)) {
            self.warnings.push(format!(
                "the picture of input {} is left out of the merged file, whose one index cannot describe a second GOP \
                 structure; its own file has it",
                timeline.streams[member].name
            ));
        }
        for member in &self.out_of_step {
            if !self.named.contains(member) {
                self.named.push(*member);
            }
        }
    }

    fn choose_parts(&mut self, timeline: LeaderTimeline<'_>, lead: Serial) {
        let rules = &timeline.context.rules;
        let skew = timeline.leader.history.time_of(lead).rate.count_in(rules.max_skew);
        let others = timeline.streams.iter().enumerate().filter(|&(member, _)| member != self.leader);
        let parts = others.filter(|(_, stream)| timeline.fits(stream, lead)).filter_map(|(member, stream)| {
            let history = &stream.history;
            // One that has nothing for this frame is taken along if it is about to have, or has only just stopped.
            let is_coming =
                || history.serials().any(|serial| (0..=skew).contains(&timeline.locate(stream, serial, lead).start));
            let is_there = || (stream.real_time && !stream.is_away(timeline.context)) || is_coming();
            let own = timeline.unit_for(stream, None, lead).map(|serial| history.unit(serial));
            let model = own.or_else(|| history.newest().filter(|_| is_there()))?.clone();
            Some(MergeInput { member, model, last: None, decodability: Decodability::default() })
        });
        let parts: Vec<MergeInput> = parts.collect();
        let is_same = |(new, old): (&MergeInput, &MergeInput)| {
            new.member == old.member && new.model.header.same_format(&old.model.header)
        };
        let has_changed = parts.len() != self.parts.len() || !parts.iter().zip(&self.parts).all(is_same);
        // After a take, a picture that was left out gets another chance.
        if std::mem::take(&mut self.was_in_take) || has_changed {
            self.merge = None;
            self.out_of_step.clear();
            self.named.clear();
        }
        self.parts = parts;
    }

    /// An MXF index has one display order and one lineup of key frames, and FFmpeg applies them to every picture track.
    fn compare_pictures(&mut self, timeline: LeaderTimeline<'_>, frames: Range<Serial>, is_start: bool) {
        let pictures_of = |part: &MergeInput| {
            let stream = &timeline.streams[part.member];
            let mut last = part.last;
            let mut picture_for = |lead| {
                last = timeline.unit_for(stream, last, lead);
                let unit = last.map(|serial| stream.history.unit(serial)).filter(|unit| !unit.is_damaged);
                unit.map(|unit| unit.picture).or((!may_be_long_gop(&part.model)).then(Picture::default))
            };
            frames.clone().map(&mut picture_for).collect::<Vec<Option<Picture>>>()
        };
        let has_picture = |part: &&MergeInput| part.model.header.format().picture().is_some();
        let mut parts = self.parts.iter().filter(has_picture).filter(|part| !self.out_of_step.contains(&part.member));
        let history = &timeline.leader.history;
        let indexed = match history.unit(frames.start).header.format().picture() {
            Some(_) => frames
                .clone()
                .map(|lead| history.unit(lead))
                .map(|unit| (!unit.is_damaged).then_some(unit.picture))
                .collect(),
            None => parts.next().map(pictures_of).unwrap_or_default(),
        };
        let is_out_of_step = |part: &&MergeInput| {
            let own = pictures_of(part);
            let is_unknown = is_start && own.first().is_some_and(Option::is_none);
            is_unknown
                || indexed
                    .iter()
                    .zip(own)
                    .filter_map(|(first, own)| first.zip(own))
                    .any(|(first, own)| !is_in_step(first, own))
        };
        let found: Vec<usize> = parts.filter(is_out_of_step).map(|part| part.member).collect();
        if !found.is_empty() {
            self.merge = None;
            self.out_of_step.extend(found);
        }
    }

    fn merge_frame(&mut self, timeline: LeaderTimeline<'_>, serial: Serial) -> Option<Unit> {
        let lead = timeline.leader.history.unit(serial);
        let mut units = vec![lead.clone()];
        let mut is_undecodable = false;
        for part in &mut self.parts {
            let stream = &timeline.streams[part.member];
            let is_alike = |&own: &Serial| stream.history.unit(own).header.same_format(&part.model.header);
            part.last = timeline.unit_for(stream, part.last, serial).filter(is_alike);
            let Some(own) = part.last else {
                part.decodability = Decodability::default();
                units.push(Arc::new(part.model.stand_in(lead.timecode.counted_as(part.model.timecode))));
                continue;
            };
            part.model = stream.history.unit(own).clone();
            let is_shown = !self.out_of_step.contains(&part.member);
            // An open GOP's leading pictures are as decodable as the leader's, which the cutter sees to.
            let is_leading = part.model.picture.display_offset < 0;
            is_undecodable |= part.decodability.undecodable(&part.model).is_some() && is_shown && !is_leading;
            units.push(part.model.clone());
        }
        if self.merge.as_ref().is_none_or(|(header, _)| !Arc::ptr_eq(header, &lead.header)) {
            let named: Vec<_> = self
                .members()
                .zip(&units)
                .map(|(member, unit)| (timeline.streams[member].name.as_str(), &**unit))
                .collect();
            let places = self.members().enumerate().filter(|(_, member)| self.out_of_step.contains(member));
            let merge = Merge::without_pictures_of(&named, &places.map(|(place, _)| place).collect::<Vec<_>>());
            self.merge = merge.map(|merge| (lead.header.clone(), merge));
        }
        let mut merged = self.merge.as_ref()?.1.unit(&units.iter().map(|unit| &**unit).collect::<Vec<_>>())?;
        merged.is_damaged |= is_undecodable;
        Some(merged)
    }
}
