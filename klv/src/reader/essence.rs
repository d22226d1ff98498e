//! One segment's essence on its way from elements to units: gathered, given timecode, and put in order.

use std::sync::Arc;
use std::time::SystemTime;

use super::package::{Gatherer, covers_tracks};
use super::timeline::Timeline;
use super::{Event, Outbox};
use crate::fault::Cause;
use crate::label::Ul;
use crate::metadata::Header;
use crate::picture::{Coded, Parser, Reorder};
use crate::system_item;
use crate::triplet::Klv;
use crate::unit::Unit;

pub(super) struct Essence {
    header: Arc<Header>,
    body_sid: Option<u32>,
    opens_segment: bool,
    gatherer: Gatherer,
    timeline: Timeline,
    parser: Parser,
    reorder: Reorder,
}

impl Essence {
    pub(super) fn new(header: Arc<Header>, opens_segment: bool) -> Essence {
        Essence {
            body_sid: header.body_sid(),
            opens_segment,
            gatherer: Gatherer::default(),
            timeline: Timeline::new(&header, !opens_segment),
            parser: Parser::default(),
            reorder: Reorder::default(),
            header,
        }
    }

    pub(super) fn header(&self) -> &Header {
        &self.header
    }

    pub(super) fn repeat_header(&mut self, header: Arc<Header>, out: &mut Outbox) {
        if let Err(jump) = self.timeline.repeat_header(&header) {
            self.cut(out);
            out.fault(jump);
        }
        self.body_sid = header.body_sid().or(self.body_sid);
        self.header = header;
    }

    /// Whether the stream `sid` is the essence. If the metadata does not say, the first one met is.
    pub(super) fn is_in_stream(&mut self, sid: u32) -> bool {
        sid != 0 && *self.body_sid.get_or_insert(sid) == sid
    }

    pub(super) fn add(&mut self, klv: Klv, arrival: SystemTime) -> Result<(), Cause> {
        self.gatherer.add(klv, arrival)
    }

    /// No more of the open package will come: keeps it if it looks whole, and says whether it was dropped.
    pub(super) fn settle_package(&mut self, out: &mut Outbox) -> bool {
        self.close_package_before(None, out);
        self.gatherer.reset()
    }

    /// Makes a unit of the open package, if `next` is not part of it. `None` means that the stream rests here.
    pub(super) fn close_package_before(&mut self, next: Option<Ul>, out: &mut Outbox) {
        let ends = match next {
            Some(key) => self.gatherer.ends_before(&key),
            None => self.gatherer.looks_whole(self.header.format()),
        };
        let Some(package) = ends.then(|| self.gatherer.take()).flatten() else { return };
        let (timecode, continuity) = self.timeline.count(&package.elements);
        if let Err(jump) = continuity {
            self.cut(out);
            out.fault(jump);
        }
        let mut unit = Unit::new(self.header.clone(), timecode, package.elements, package.arrival);
        unit.opens_segment = std::mem::take(&mut self.opens_segment);
        let coded = self.read_picture(&unit).unwrap_or_else(|problem| {
            out.fault(Cause::BadPicture { timecode, problem });
            Coded::unreadable()
        });
        self.order(unit, coded, out);
    }

    /// Takes the packages that came straight before the header, which arrived at `arrival`.
    pub(super) fn add_early(&mut self, mut packages: Vec<Vec<Klv>>, arrival: SystemTime, out: &mut Outbox) {
        let (start, rate) = (self.header.start(), self.header.format().rate);
        packages.retain(|package| covers_tracks(package, self.header.format()));
        // Only system items could show that a whole unit is missing here, and all before it would be mistimed.
        let lead = |(before, package): (i64, &Vec<Klv>)| {
            system_item::timecode(package, start).map(|stamp| stamp.since(start) + before)
        };
        let leads: Vec<_> = (1..).zip(packages.iter().rev()).map(lead).collect();
        let count = leads.iter().take_while(|lead| lead.unwrap_or(0) == 0).count();
        let mut has_key = false;
        for (before, elements) in (1..=count as i64).rev().zip(packages.into_iter().skip(leads.len() - count)) {
            let arrival = arrival.checked_sub(rate.duration_of(before)).unwrap_or(arrival);
            let unit =
                Unit { is_early: true, ..Unit::new(self.header.clone(), start.plus(-before), elements, arrival) };
            let coded = self.read_picture(&unit).unwrap_or_else(|_| Coded::unreadable());
            // Those before the first key frame are of no use.
            has_key |= coded.picture.is_key();
            if has_key {
                self.order(unit, coded, out);
            }
        }
    }

    fn order(&mut self, unit: Unit, coded: Coded, out: &mut Outbox) {
        out.units += 1;
        let ordered = self.reorder.push(unit, coded);
        self.release(ordered, out);
    }

    /// The sender says that the essence is complete.
    pub(super) fn flush(&mut self, out: &mut Outbox) {
        self.reorder.flush();
        self.release(Ok(()), out);
    }

    /// What comes next does not follow on.
    pub(super) fn cut(&mut self, out: &mut Outbox) {
        let complete = self.reorder.cut();
        if let Err(Cause::OrderIncomplete { count, .. }) = complete {
            out.units -= count as u64;
        }
        self.release(complete, out);
    }

    fn read_picture(&mut self, unit: &Unit) -> Result<Coded, &'static str> {
        let Some(track) = self.header.format().picture() else { return Ok(Coded::default()) };
        self.parser.read(track, unit.element(track).map(|element| &element.value[..]))
    }

    fn release(&mut self, outcome: Result<(), Cause>, out: &mut Outbox) {
        while let Some(unit) = self.reorder.pop() {
            out.events.push_back(Event::Unit(Arc::new(unit)));
        }
        outcome.unwrap_or_else(|cause| out.fault(cause));
    }
}
