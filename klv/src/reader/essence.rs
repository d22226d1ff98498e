//! One format's essence on its way from elements to units: gathered, placed, patched, and put in order.
//! It outlives a segment, so that the next one's units can be read although its header was lost.

use std::sync::Arc;
use std::time::SystemTime;

use super::framer::{Guide, Moment, Torn, find_known};
use super::package::{Gatherer, Package, covers_tracks};
use super::patch::{Patcher, Source};
use super::timeline::{Bytes, Placed, Timeline};
use super::{Ending, Event, Options, Outbox};
use crate::fault::Cause;
use crate::label::{self, Ul};
use crate::metadata::Header;
use crate::picture::{Coded, Parser, Picture, Reorder};
use crate::system_item::{Dialect, Stamp};
use crate::time::Timecode;
use crate::triplet::Klv;
use crate::unit::Unit;

pub(super) struct Essence {
    header: Arc<Header>,
    body_sid: Option<u32>,
    is_unnumbered: bool,
    /// Whether a segment is under way, and whether its first unit is still to come.
    is_open: bool,
    opens_segment: bool,
    /// Whether there has been a break since the last header, and whether a header may have been lost in it.
    has_break: bool,
    is_header_stale: bool,
    /// Units from the header before the last to the last.
    header_interval: Option<i64>,
    has_key: bool,
    has_patched: bool,
    /// Whether a package has lacked an element since the last header, and whether the sender is known to leave some out.
    was_short: bool,
    is_sparse: bool,
    gatherer: Gatherer,
    timeline: Timeline,
    patcher: Patcher,
    parser: Parser,
    reorder: Reorder,
    foresees: bool,
    /// The open package's place and display offset, once it has been foreseen.
    foreseen: Option<(Timecode, i32)>,
    /// Whether the timecode has been jammed since the last unit was made, and since the last was yielded.
    is_jam_ahead: bool,
    is_jam_due: bool,
    /// The timecode of the last unit yielded, while its run of pictures has more to come.
    inside_run: Option<Timecode>,
}

impl Guide for Essence {
    fn knows(&self, key: &Ul) -> bool {
        key.is_partition()
            || key.is(&label::PRIMER)
            || key.is(&label::RANDOM_INDEX)
            || self.is_content(key)
    }

    fn is_unnumbered(&self) -> bool {
        self.is_unnumbered
    }

    fn wants_torn(&self) -> bool {
        self.patcher.wants_spares()
    }
}

impl Essence {
    pub(super) fn new(header: Arc<Header>, opens_segment: bool, options: &Options) -> Essence {
        Essence {
            body_sid: header.body_sid(),
            is_unnumbered: options.is_unnumbered,
            is_open: true,
            opens_segment,
            has_break: false,
            is_header_stale: false,
            header_interval: None,
            has_key: false,
            has_patched: false,
            was_short: false,
            is_sparse: false,
            gatherer: Gatherer::default(),
            timeline: Timeline::new(
                &header,
                !opens_segment,
                options.max_gap,
                options.is_unnumbered,
            ),
            patcher: Patcher::default(),
            parser: Parser::default(),
            reorder: Reorder::default(),
            foresees: options.foresees,
            foreseen: None,
            is_jam_ahead: false,
            is_jam_due: false,
            inside_run: None,
            header,
        }
    }

    /// The format has changed, but the pictures may go on under the parameter sets that `former` has read.
    pub(super) fn take_over_from(&mut self, former: Essence) {
        self.parser = former.parser;
    }

    pub(super) fn header(&self) -> &Header {
        &self.header
    }

    pub(super) fn is_open(&self) -> bool {
        self.is_open
    }

    /// Whether `key` is that of one of this essence's elements, wherever it is found.
    pub(super) fn is_content(&self, key: &Ul) -> bool {
        let has_track = || {
            key.0[4..6] == [0x01, 0x02]
                && self
                    .header
                    .format()
                    .tracks
                    .iter()
                    .any(|track| track.holds(key))
        };
        self.gatherer.pattern.contains(key)
            || (key.is_system_item() && self.patcher.wants_spares())
            || has_track()
    }

    pub(super) fn body_sid(&mut self) -> u32 {
        *self.body_sid.get_or_insert(1)
    }

    /// A header partition's metadata is lost, so its units have to wait for the next header.
    pub(super) fn await_header(&mut self, out: &mut Outbox) {
        self.end_segment(Ending::Footer(None), Bytes::MayBeLost, out);
    }

    /// Whether the stream `sid` is the essence. If the metadata does not say, the first one met is.
    pub(super) fn is_in_stream(&mut self, sid: u32) -> bool {
        sid != 0 && *self.body_sid.get_or_insert(sid) == sid
    }

    /// A header in the same format. `opens_segment` says that it is a header partition's.
    pub(super) fn take_header(
        &mut self,
        header: Arc<Header>,
        opens_segment: bool,
        bytes: Bytes,
        out: &mut Outbox,
    ) {
        self.close_last_package(Some(header.start()), out);
        self.is_sparse |= std::mem::take(&mut self.was_short) && bytes == Bytes::AllThere;
        let is_after_break = std::mem::take(&mut self.gatherer.is_after_break);
        if opens_segment {
            self.timeline.restart(header.start());
        } else {
            // Units that have waited since a footer belong to this header's segment.
            if self.timeline.is_adrift() {
                (
                    self.header,
                    self.opens_segment,
                    self.is_header_stale,
                    self.header_interval,
                ) = (header.clone(), true, false, None);
            }
            // Record-run timecode stands still until the camera rolls, and then starts from where it stood.
            let rolls = header.flags() != self.header.flags();
            if rolls {
                self.timeline.heed_next_header(header.start());
            }
            let repeats =
                header.start() == self.header.start() && !self.timeline.is_adrift() && !rolls;
            self.timeline
                .repeat_header(header.start(), is_after_break, bytes, &self.gatherer);
            self.gatherer.is_after_break = is_after_break && repeats;
            self.emit(out);
            // One that is lost would make the interval seem longer.
            let interval =
                Some(header.start().since(self.header.start())).filter(|&interval| interval > 0);
            self.header_interval = self
                .header_interval
                .filter(|_| self.has_break)
                .into_iter()
                .chain(interval)
                .min();
        }
        self.opens_segment |= opens_segment;
        (self.is_open, self.has_break, self.is_header_stale) = (true, false, false);
        self.body_sid = header.body_sid().or(self.body_sid);
        self.header = header;
    }

    pub(super) fn take_index(&mut self, stream_offsets: impl Iterator<Item = u64>) {
        let room = crate::limits::INDEX_ENTRIES.saturating_sub(self.timeline.index.len());
        self.timeline.index.extend(stream_offsets.take(room));
    }

    pub(super) fn add(&mut self, klv: Klv, size: u64, moment: Moment) -> Result<(), Cause> {
        self.gatherer
            .add(klv.key, Some(klv), size, moment, self.header.format())
    }

    pub(super) fn add_fill(&mut self, size: u64) {
        self.gatherer.add_fill(size);
    }

    /// Something is missing here. `is_outside_essence` says that it may have been a header.
    pub(super) fn take_break(
        &mut self,
        torn: Option<Torn>,
        is_outside_essence: bool,
        out: &mut Outbox,
    ) {
        if let Some(Torn {
            key,
            value,
            may_be_whole,
            moment,
        }) = torn.filter(|torn| self.is_content(&torn.key))
        {
            let element = value.map(|value| Klv::new(key, value));
            element
                .iter()
                .for_each(|element| self.patcher.keep_spare(element.clone()));
            // A package that is over a limit is dropped by the break in any case.
            let _ = self.gatherer.add(
                key,
                element.filter(|_| may_be_whole),
                0,
                moment,
                self.header.format(),
            );
            if may_be_whole {
                self.gatherer.doubt();
            }
        }
        self.close_package(true, out);
        (self.gatherer.is_after_break, self.has_break) = (true, true);
        self.is_header_stale |= is_outside_essence;
    }

    /// Drops the open package, which is over a limit.
    pub(super) fn drop_package(&mut self) {
        self.gatherer.take(true, self.header.format());
    }

    /// Whether a unit has begun and not ended.
    pub(super) fn is_inside_unit(&self) -> bool {
        self.gatherer.is_open() && !self.gatherer.has_its_end(self.header.format())
    }

    /// Closes the open package, if `next` is not part of it. `None` means that the stream rests here.
    pub(super) fn close_package_before(&mut self, next: Option<Ul>, out: &mut Outbox) {
        if next.map_or_else(
            || self.gatherer.has_its_end(self.header.format()),
            |key| self.gatherer.ends_before(&key),
        ) {
            self.close_package(false, out);
        }
    }

    /// `last` is a KLV that the framer has yet to confirm.
    pub(super) fn foresee(&mut self, last: Option<(Ul, &[u8], Moment)>, out: &mut Outbox) {
        let next = self
            .timeline
            .counted_next()
            .filter(|_| self.is_open && self.has_key);
        let next = next.filter(|&next| self.foreseen.is_none_or(|(foreseen, _)| foreseen != next));
        let (Some(timecode), Some(track)) = (next, self.header.format().picture()) else {
            return;
        };
        let Some((elements, moment)) = self.gatherer.usual(last) else {
            return;
        };
        let unit = Unit::new(self.header.clone(), timecode, elements, moment.arrival);
        // Reading a picture twice leaves the parser as reading it once does.
        if let Ok(coded) = self
            .parser
            .read(track, unit.element(track).map(|element| &element.value[..]))
        {
            self.foreseen = self
                .foretell(&unit, coded, out)
                .map(|offset| (timecode, offset));
        }
    }

    /// Gives the display offset that it foretold, if it could.
    fn foretell(&self, unit: &Unit, coded: Coded, out: &mut Outbox) -> Option<i32> {
        let display_offset = self.reorder.likely_offset(&coded)?;
        let picture = Picture {
            display_offset,
            ..coded.picture
        };
        out.events.push_back(Event::Foreseen(Arc::new(Unit {
            picture,
            ..unit.clone()
        })));
        Some(display_offset)
    }

    fn close_package(&mut self, is_cut: bool, out: &mut Outbox) {
        let Some(mut package) = self.gatherer.take(is_cut, self.header.format()) else {
            return;
        };
        if self.is_unnumbered && package.is_complete() && self.gatherer.is_misshapen(&package) {
            // Whole KLVs were lost, or so many bytes that an element swallowed the next ones exactly.
            let count = package.elements.len();
            package.elements.retain(|element| {
                find_known(&element.value, self).is_none_or(|at| at + 16 > element.value.len())
            });
            if !self.is_sparse || package.elements.len() < count {
                out.fault(Cause::Lost);
                (package.starts_late, package.ends_early) =
                    (package.keys.first() != self.gatherer.pattern.first(), true);
                package.is_after_break |= package.starts_late;
                package.is_doubtful = true;
                (self.gatherer.is_after_break, self.has_break, self.was_short) = (true, true, true);
            }
        }
        // The element before it may have swallowed its first one exactly.
        package.starts_late |=
            package.ends_early && package.keys.first() != self.gatherer.pattern.first();
        self.gatherer.learn(&package);
        // A unit of data may be a single datagram, and leave no trace when it is lost.
        let is_late = !package.is_after_break
            && self.header.format().picture().is_none()
            && self.timeline.is_late(package.moment.arrival);
        package.is_after_break |= is_late;
        package.is_only_late = is_late;
        self.timeline.push(package, &self.gatherer);
        self.emit(out);
    }

    /// `next` is the timecode that a header gives what follows.
    fn close_last_package(&mut self, next: Option<Timecode>, out: &mut Outbox) {
        self.close_package(true, out);
        self.timeline.flush(next, &self.gatherer);
        self.emit(out);
    }

    /// Takes the packages that came straight before the header, which arrived at `arrival`.
    pub(super) fn add_early(
        &mut self,
        mut packages: Vec<Vec<Klv>>,
        arrival: SystemTime,
        out: &mut Outbox,
    ) {
        let (start, rate) = (self.header.start(), self.header.format().rate);
        packages.retain(|package| {
            covers_tracks(
                &package
                    .iter()
                    .map(|element| element.key)
                    .collect::<Vec<_>>(),
                self.header.format(),
            )
        });
        // Only system items could show that a whole unit is missing here, and all before it would be mistimed.
        let is_in_place = |(before, package): &(i64, Vec<Klv>)| {
            let fits = |stamp: Stamp| {
                Dialect::all(start.base()).any(|own| stamp.says(start.plus(-before), own))
            };
            Stamp::of(package, start).is_none_or(fits)
        };
        let placed: Vec<_> = (1..)
            .zip(packages.into_iter().rev())
            .take_while(is_in_place)
            .collect();
        for (before, elements) in placed.into_iter().rev() {
            let arrival = arrival
                .checked_sub(rate.duration_of(before))
                .unwrap_or(arrival);
            let unit = Unit {
                is_early: true,
                ..Unit::new(self.header.clone(), start.plus(-before), elements, arrival)
            };
            self.order(unit, Source::Own, out);
        }
    }

    /// No more follows on. A footer may say where the segment ends.
    pub(super) fn end_segment(&mut self, ending: Ending, bytes: Bytes, out: &mut Outbox) {
        let has_footer = matches!(ending, Ending::Footer(_));
        let end = match &ending {
            Ending::Footer(Some(footer)) => footer
                .duration()
                .map(|duration| footer.start().plus(duration)),
            _ => None,
        };
        if self.is_inside_unit() && !has_footer {
            self.drop_package();
        }
        self.close_last_package(None, out);
        if let (Ending::Footer(Some(footer)), true) = (&ending, self.timeline.is_adrift()) {
            (self.header, self.opens_segment) = (footer.clone(), true);
        }
        self.timeline.end(
            end,
            self.gatherer.is_after_break,
            has_footer,
            bytes,
            &self.gatherer,
        );
        self.emit(out);
        if has_footer {
            self.reorder.flush();
        }
        self.cut(out);
        self.gatherer.is_after_break = true;
        if std::mem::take(&mut self.is_open) {
            out.events.push_back(Event::End(ending));
        }
    }

    fn emit(&mut self, out: &mut Outbox) {
        for placed in std::mem::take(&mut self.timeline.out) {
            match placed {
                Placed::Unit(timecode, packages) => self.make_unit(timecode, packages, out),
                Placed::Jump(cause) => {
                    self.cut(out);
                    out.fault(cause);
                }
                Placed::Jam(cause) => {
                    self.is_jam_ahead = true;
                    out.fault(cause);
                }
                Placed::Held(arrival) => out.events.push_back(Event::Held(arrival)),
                Placed::Doubt(first, count) => {
                    out.fault(Cause::Lost);
                    out.events
                        .extend((count > 0).then_some(Event::Doubt(first, count as u64)));
                    self.has_break = true;
                }
            }
        }
    }

    fn make_unit(&mut self, timecode: Timecode, packages: Vec<Package>, out: &mut Outbox) {
        // After a silence, what was missed is no part of any segment.
        if !self.is_open && packages.is_empty() {
            return;
        }
        let Some((mut unit, source)) =
            self.patcher
                .unit(&self.header, timecode, packages, &self.gatherer.pattern)
        else {
            return;
        };
        let is_overdue = timecode.since(self.header.start())
            >= self
                .header_interval
                .unwrap_or(self.header.format().rate.rounded().into());
        unit.has_stale_header =
            self.is_header_stale || self.timeline.is_guessing || (self.has_break && is_overdue);
        unit.follows_jam = std::mem::take(&mut self.is_jam_ahead);
        self.is_open = true;
        self.order(unit, source, out);
    }

    fn order(&mut self, mut unit: Unit, source: Source, out: &mut Outbox) {
        self.has_patched |= source != Source::Own;
        let picture = self
            .header
            .format()
            .picture()
            .and_then(|track| unit.element(track));
        let source = picture
            .and_then(|picture| Source::marked_in(&picture.value))
            .unwrap_or(source);
        let read = match (source, self.header.format().picture()) {
            (Source::Own, Some(track)) => self
                .parser
                .read(track, unit.element(track).map(|element| &element.value[..])),
            (Source::Own, None) => Ok(Coded::default()),
            (Source::OldKey, _) => Ok(Coded::unplaced(true)),
            (Source::Filler, _) => Ok(Coded::unplaced(false)),
        };
        let mut coded = read.unwrap_or_else(|_| Coded::unplaced(false));
        // Pictures before the first key frame cannot be decoded. Those that a loss or a late join left are of no use.
        self.has_key |= coded.picture.is_key();
        if !self.has_key && (unit.is_early || self.has_break) {
            return;
        }
        if let (Err(problem), false) = (read, unit.is_damaged || unit.is_early) {
            out.fault(Cause::BadPicture {
                timecode: unit.timecode,
                problem,
            });
        }
        unit.opens_segment = std::mem::take(&mut self.opens_segment);
        self.patcher.note(&unit, coded.picture, source);
        out.units += 1;
        let foreseen = self
            .foreseen
            .take()
            .filter(|(timecode, _)| *timecode == unit.timecode);
        let would_wait = self.foresees && coded.order.is_some() && !unit.is_early;
        let offset = foreseen
            .map(|(_, offset)| offset)
            .or_else(|| would_wait.then(|| self.foretell(&unit, coded, out))?);
        (unit.was_foreseen, coded.picture.display_offset) = (offset.is_some(), offset.unwrap_or(0));
        let ordered = self.reorder.push(unit, coded);
        self.release(ordered, out);
    }

    /// What comes next does not follow on. Stand-ins complete the last run, so that its pictures keep their places.
    fn cut(&mut self, out: &mut Outbox) {
        let missing = (1..).zip(self.reorder.missing());
        let stand_ins: Vec<Unit> = missing
            .map_while(|(step, count)| self.stand_in_for(count, step))
            .collect();
        let fault = stand_ins.first().map(|unit| Cause::OrderIncomplete {
            first: unit.timecode,
            count: stand_ins.len(),
        });
        out.units += stand_ins.len() as u64;
        self.reorder.cut(stand_ins);
        self.release(fault.map_or(Ok(()), Err), out);
        (self.is_jam_ahead, self.is_jam_due) = (false, false);
    }

    /// For the picture with this order `count`, `step` units after the last that came.
    fn stand_in_for(&self, count: i64, step: i64) -> Option<Unit> {
        let picture = self.parser.repeat(self.header.format().picture()?, count);
        let mut unit = self.patcher.after_last(step, picture)?;
        unit.picture = Picture {
            fills_last_run: true,
            ..Coded::unplaced(false).picture
        };
        unit.was_foreseen = false;
        Some(unit)
    }

    /// The footer has begun, so the pictures are all here, unless some wait for their places.
    pub(super) fn flush(&mut self, out: &mut Outbox) {
        self.timeline.flush(None, &self.gatherer);
        self.emit(out);
        if !self.has_break {
            self.reorder.flush();
            self.release(Ok(()), out);
        }
    }

    fn release(&mut self, outcome: Result<(), Cause>, out: &mut Outbox) {
        while let Some(mut unit) = self.reorder.pop() {
            // A recording's stand-ins are no news to one who reads it.
            unit.is_damaged |= unit.picture.is_place_unsure && self.has_patched;
            self.keep_run_together(&mut unit);
            out.events.push_back(Event::Unit(Arc::new(unit)));
        }
        outcome.unwrap_or_else(|cause| out.fault(cause));
    }

    /// A run's first unit has its last picture, so the whole run was shot before a jam inside it. The jam moves to its end.
    fn keep_run_together(&mut self, unit: &mut Unit) {
        self.is_jam_due |= unit.follows_jam;
        match self.inside_run {
            Some(previous) if self.is_jam_due => *unit = unit.relabelled(previous.plus(1)),
            _ => unit.follows_jam = std::mem::take(&mut self.is_jam_due),
        }
        self.inside_run = (!unit.picture.completes_order).then_some(unit.timecode);
    }
}
