//! Makes one stream of a group's, frame by frame on the leader's timeline.

use std::sync::Arc;

use mxf_klv::{Ending, Event, Header, Media, Merge, Unit};

use super::history::{Entry, Serial};
use super::slate::Desk;
use super::stream::Stream;

/// Another stream's place in the merged one.
struct Part {
    member: usize,
    /// Its latest unit, which stand-ins are modelled on.
    model: Arc<Unit>,
}

pub(super) struct Merger {
    pub leader: usize,
    /// The leader's first unit not yet merged.
    pub next: Serial,
    parts: Vec<Part>,
    /// With the leader's header that it was made for.
    merge: Option<(Arc<Header>, Merge)>,
    is_open: bool,
    /// The members that came too late for this take, and have been named.
    late: Vec<usize>,
}

/// Whether `stream` can be on the timeline of `lead`. Only data can be repeated to make up a slower rate (MXF Live 8).
fn fits(stream: &Stream, lead: &Unit) -> bool {
    let Some(unit) = stream.history.newest().filter(|_| stream.alignment.frames == 0) else { return false };
    let (own, rate) = (unit.header.format(), lead.header.format().rate);
    own.rate == rate
        || (own.rate.rounded() < rate.rounded() && own.tracks.iter().all(|track| track.media == Media::Data))
}

fn unit_for<'a>(stream: &'a Stream, lead: &Entry) -> Option<&'a Arc<Unit>> {
    let mut entries = stream.history.serials().rev().map(|serial| stream.history.entry(serial));
    entries.find(|entry| entry.cover(lead.place(), stream.alignment).contains(&0)).map(|entry| &entry.unit)
}

impl Merger {
    pub(super) fn new(leader: usize, next: Serial) -> Merger {
        Merger { leader, next, parts: Vec::new(), merge: None, is_open: false, late: Vec::new() }
    }

    /// The members in the merged stream, the leader first.
    pub(super) fn members(&self) -> impl Iterator<Item = usize> {
        std::iter::once(self.leader).chain(self.parts.iter().map(|part| part.member))
    }

    /// Merges each frame that the leader has decided on and that no stream is still awaited for.
    pub(super) fn advance(&mut self, streams: &[Stream], desk: &Desk, warnings: &mut Vec<String>) -> Vec<(Event, i64)> {
        let (leader, mut events) = (&streams[self.leader], Vec::new());
        loop {
            let ending = leader.history.get(self.next.wrapping_sub(1)).and_then(|entry| entry.ending.clone());
            if let Some(ending) = ending.filter(|_| self.is_open) {
                self.is_open = false;
                let ending = if let Ending::Footer(_) = ending { Ending::Footer(None) } else { ending };
                events.push((Event::End(ending), 0));
            }
            self.next = self.next.max(leader.history.serials().start);
            let Some(entry) = leader.history.get(self.next).filter(|_| self.next < leader.slate.next) else {
                return events;
            };
            let lead = &entry.unit;
            // Tracks may come and go between takes, but never within one.
            let may_change = self.merge.is_none() || !self.is_open || (!entry.is_mid_take && lead.picture.is_key());
            let has_part = |member| self.parts.iter().any(|part| part.member == member);
            let mut others = streams
                .iter()
                .enumerate()
                .filter(|&(member, _)| member != self.leader && (may_change || has_part(member)));
            if leader.history.bytes() < desk.rules.buffer_bytes / 2
                && others.any(|(_, stream)| is_awaited(stream, leader, entry, desk))
            {
                return events;
            }
            if may_change {
                self.choose_parts(streams, entry, desk);
                self.late.clear();
            } else if entry.is_mid_take {
                self.name_latecomers(streams, lead, warnings);
            }
            let starts_take =
                !entry.is_mid_take && leader.slate.spans.iter().any(|span| span.first.timecode == lead.timecode);
            let merged = self.merge_frame(streams, entry, starts_take.then_some(&mut *warnings));
            events.extend(merged.map(|unit| (Event::Unit(Arc::new(unit)), entry.place().lap)));
            (self.next, self.is_open) = (self.next + 1, true);
        }
    }

    fn name_latecomers(&mut self, streams: &[Stream], lead: &Unit, warnings: &mut Vec<String>) {
        for (member, stream) in streams.iter().enumerate() {
            let is_there = || {
                fits(stream, lead)
                    && stream
                        .history
                        .newest()
                        .is_some_and(|unit| unit.arrival > lead.arrival - lead.header.format().rate.duration_of(2))
            };
            if !self.late.contains(&member) && self.members().all(|part| part != member) && is_there() {
                self.late.push(member);
                warnings.push(format!(
                    "input {} came after the take began, so it is in its own file but not in the merged one",
                    stream.name
                ));
            }
        }
    }

    fn choose_parts(&mut self, streams: &[Stream], lead: &Entry, desk: &Desk) {
        let candidates =
            streams.iter().enumerate().filter(|&(member, stream)| member != self.leader && fits(stream, &lead.unit));
        let parts = candidates.filter_map(|(member, stream)| {
            // One that has nothing for this frame is taken along if it is about to have, or has only just stopped.
            let skew = lead.unit.header.format().rate.count_in(desk.rules.max_skew);
            let entries = stream.history.serials().map(|serial| stream.history.entry(serial));
            let is_coming = entries
                .map(|entry| entry.cover(lead.place(), stream.alignment).start)
                .any(|start| (0..=skew).contains(&start));
            let is_there = is_coming || (stream.real_time && !stream.is_gone(desk.now, desk.rules.max_gap));
            Some(Part {
                member,
                model: unit_for(stream, lead).or(stream.history.newest().filter(|_| is_there))?.clone(),
            })
        });
        let parts: Vec<Part> = parts.collect();
        let is_same =
            |(new, old): (&Part, &Part)| new.member == old.member && new.model.header.same_format(&old.model.header);
        if parts.len() != self.parts.len() || !parts.iter().zip(&self.parts).all(is_same) {
            self.merge = None;
        }
        self.parts = parts;
    }

    fn merge_frame(
        &mut self,
        streams: &[Stream],
        entry: &Entry,
        mut warnings: Option<&mut Vec<String>>,
    ) -> Option<Unit> {
        let lead = &entry.unit;
        let mut units = vec![lead.clone()];
        for part in &mut self.parts {
            let stream = &streams[part.member];
            match unit_for(stream, entry).filter(|unit| unit.header.same_format(&part.model.header)) {
                Some(unit) => {
                    part.model = unit.clone();
                    units.push(unit.clone());
                }
                None => units.push(Arc::new(part.model.stand_in(lead.timecode.counted_as(part.model.timecode)))),
            }
            if let Some(warnings) = warnings.as_mut().filter(|_| !part.model.picture.is_key()) {
                let (name, start) = (&stream.name, lead.timecode);
                warnings.push(format!("input {name} has no key frame at {start}, so its first pictures in the merged file cannot be decoded; its own file has them"));
            }
        }
        if self.merge.as_ref().is_none_or(|(header, _)| !Arc::ptr_eq(header, &lead.header)) {
            let named: Vec<_> =
                self.members().zip(&units).map(|(member, unit)| (streams[member].name.as_str(), &**unit)).collect();
            self.merge = Merge::new(&named).map(|merge| (lead.header.clone(), merge));
        }
        self.merge.as_ref()?.1.unit(&units.iter().map(|unit| &**unit).collect::<Vec<_>>())
    }
}

/// Whether `stream` may yet bring its unit for `lead`.
fn is_awaited(stream: &Stream, leader: &Stream, lead: &Entry, desk: &Desk) -> bool {
    let has_reached = |last: &Entry| !fits(stream, &lead.unit) || last.cover(lead.place(), stream.alignment).end > 0;
    if (stream.is_finished && stream.sampler.is_none()) || stream.history.last().is_some_and(has_reached) {
        return false;
    }
    let since = stream.last_heard.max(leader.first_heard).min(Some(lead.unit.arrival));
    let is_in_time = since.is_some_and(|since| desk.now < since + desk.rules.max_skew);
    !desk.is_closing && (is_in_time || (!stream.real_time && !leader.real_time))
}
