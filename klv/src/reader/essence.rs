//! One format's essence on its way from elements to units: gathered, placed, patched, and put in order.
//! It outlives a segment, so that the next one's units can be read although its header was lost.

use std::sync::Arc;
use std::time::SystemTime;

use super::conceal::{Concealer, PictureOrigin};
use super::event::{Ending, Event, EventQueue};
use super::framer::{ReceiveTime, ResyncContext, TornKlv, find_known};
use super::options::Options;
use super::package::{ContentPackage, PackageAssembler, covers_tracks};
use super::timeline::{ByteLoss, Timeline, TimelineEvent};
use crate::fault::Cause;
use crate::label::{self, Ul};
use crate::metadata::Header;
use crate::picture::{CodedPicture, Picture, PictureParser, ReorderBuffer};
use crate::system_item::{Stamp, StampDialect};
use crate::time::Timecode;
use crate::triplet::Klv;
use crate::unit::Unit;

pub(super) struct EssenceReader {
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
    has_concealed: bool,
    /// Whether a package has lacked an element since the last header, and whether the sender is known to leave some out.
    was_short: bool,
    is_sparse: bool,
    assembler: PackageAssembler,
    timeline: Timeline,
    concealer: Concealer,
    parser: PictureParser,
    reorder: ReorderBuffer,
    foresees: bool,
    /// The open package's place and display offset, once it has been foreseen.
    foreseen: Option<(Timecode, i32)>,
    /// Whether the timecode has been jammed since the last unit was made, and since the last was yielded.
    is_jam_ahead: bool,
    is_jam_due: bool,
    /// The timecode of the last unit yielded, while its run of pictures has more to come.
    inside_run: Option<Timecode>,
}

impl ResyncContext for EssenceReader {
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
        self.concealer.wants_spares()
    }
}

impl EssenceReader {
    pub(super) fn new(
        header: Arc<Header>,
        opens_segment: bool,
        options: &Options,
    ) -> EssenceReader {
        EssenceReader {
            body_sid: header.body_sid(),
            is_unnumbered: options.is_unnumbered,
            is_open: true,
            opens_segment,
            has_break: false,
            is_header_stale: false,
            header_interval: None,
            has_key: false,
            has_concealed: false,
            was_short: false,
            is_sparse: false,
            assembler: PackageAssembler::default(),
            timeline: Timeline::new(
                &header,
                !opens_segment,
                options.max_gap,
                options.is_unnumbered,
            ),
            concealer: Concealer::default(),
            parser: PictureParser::default(),
            reorder: ReorderBuffer::default(),
            foresees: options.foresees,
            foreseen: None,
            is_jam_ahead: false,
            is_jam_due: false,
            inside_run: None,
            header,
        }
    }

    /// The format has changed, but the pictures may go on under the parameter sets that `former` has read.
    pub(super) fn take_over_from(&mut self, former: EssenceReader) {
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
        self.assembler.pattern.contains(key)
            || (key.is_system_item() && self.concealer.wants_spares())
            || has_track()
    }

    pub(super) fn body_sid(&mut self) -> u32 {
        *self.body_sid.get_or_insert(1)
    }

    /// A header partition's metadata is lost, so its units have to wait for the next header.
    pub(super) fn await_header(&mut self, events: &mut EventQueue) {
        self.end_segment(Ending::Footer(None), ByteLoss::Possible, events);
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
        byte_loss: ByteLoss,
        events: &mut EventQueue,
    ) {
        self.close_last_package(Some(header.start()), events);
        self.is_sparse |= std::mem::take(&mut self.was_short) && byte_loss == ByteLoss::None;
        let is_after_break = std::mem::take(&mut self.assembler.is_after_break);
        if opens_segment {
            self.timeline.restart(header.start());
        } else {
            // Units that have waited since a footer belong to this header's segment.
            if self.timeline.awaits_header() {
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
                header.start() == self.header.start() && !self.timeline.awaits_header() && !rolls;
            self.timeline
                .repeat_header(header.start(), is_after_break, byte_loss, &self.assembler);
            self.assembler.is_after_break = is_after_break && repeats;
            self.emit(events);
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

    pub(super) fn add(&mut self, klv: Klv, size: u64, received: ReceiveTime) -> Result<(), Cause> {
        self.assembler
            .add(klv.key, Some(klv), size, received, self.header.format())
    }

    pub(super) fn add_fill(&mut self, size: u64) {
        self.assembler.add_fill(size);
    }

    /// Something is missing here. `is_outside_essence` says that it may have been a header.
    pub(super) fn take_break(
        &mut self,
        torn: Option<TornKlv>,
        is_outside_essence: bool,
        events: &mut EventQueue,
    ) {
        if let Some(TornKlv {
            key,
            value,
            may_be_whole,
            received,
        }) = torn.filter(|torn| self.is_content(&torn.key))
        {
            let element = value.map(|value| Klv::new(key, value));
            element
                .iter()
                .for_each(|element| self.concealer.keep_spare(element.clone()));
            // A package that is over a limit is dropped by the break in any case.
            let _ = self.assembler.add(
                key,
                element.filter(|_| may_be_whole),
                0,
                received,
                self.header.format(),
            );
            if may_be_whole {
                self.assembler.doubt();
            }
        }
        self.close_package(true, events);
        (self.assembler.is_after_break, self.has_break) = (true, true);
        self.is_header_stale |= is_outside_essence;
    }

    /// Drops the open package, which is over a limit.
    pub(super) fn drop_package(&mut self) {
        self.assembler.take(true, self.header.format());
    }

    /// Whether a unit has begun and not ended.
    pub(super) fn is_inside_unit(&self) -> bool {
        self.assembler.is_open() && !self.assembler.has_its_end(self.header.format())
    }

    /// Closes the open package, if `next` is not part of it. `None` means that the stream rests here.
    pub(super) fn close_package_before(&mut self, next: Option<Ul>, events: &mut EventQueue) {
        if next.map_or_else(
            || self.assembler.has_its_end(self.header.format()),
            |key| self.assembler.ends_before(&key),
        ) {
            self.close_package(false, events);
        }
    }

    /// `last` is a KLV that the framer has yet to confirm.
    pub(super) fn foresee(
        &mut self,
        last: Option<(Ul, &[u8], ReceiveTime)>,
        events: &mut EventQueue,
    ) {
        let next = self
            .timeline
            .counted_next()
            .filter(|_| self.is_open && self.has_key);
        let next = next.filter(|&next| self.foreseen.is_none_or(|(foreseen, _)| foreseen != next));
        let (Some(timecode), Some(track)) = (next, self.header.format().picture()) else {
            return;
        };
        let Some((elements, received)) = self.assembler.usual(last) else {
            return;
        };
        let unit = Unit::new(self.header.clone(), timecode, elements, received.arrival);
        // Reading a picture twice leaves the parser as reading it once does.
        if let Ok(coded) = self
            .parser
            .read(track, unit.element(track).map(|element| &element.value[..]))
        {
            self.foreseen = self
                .foretell(&unit, coded, events)
                .map(|offset| (timecode, offset));
        }
    }

    /// Gives the display offset that it foretold, if it could.
    fn foretell(&self, unit: &Unit, coded: CodedPicture, events: &mut EventQueue) -> Option<i32> {
        let display_offset = self.reorder.likely_offset(&coded)?;
        let picture = Picture {
            display_offset,
            ..coded.picture
        };
        events.push(Event::Foreseen(Arc::new(Unit {
            picture,
            ..unit.clone()
        })));
        Some(display_offset)
    }

    fn close_package(&mut self, is_cut: bool, events: &mut EventQueue) {
        let Some(mut package) = self.assembler.take(is_cut, self.header.format()) else {
            return;
        };
        if self.is_unnumbered && package.is_complete() && self.assembler.is_misshapen(&package) {
            // Whole KLVs were lost, or so many bytes that an element swallowed the next ones exactly.
            let count = package.elements.len();
            package.elements.retain(|element| {
                find_known(&element.value, self).is_none_or(|at| at + 16 > element.value.len())
            });
            if !self.is_sparse || package.elements.len() < count {
                events.fault(Cause::Lost);
                (package.starts_late, package.ends_early) =
                    (package.keys.first() != self.assembler.pattern.first(), true);
                package.is_after_break |= package.starts_late;
                package.is_doubtful = true;
                (
                    self.assembler.is_after_break,
                    self.has_break,
                    self.was_short,
                ) = (true, true, true);
            }
        }
        // The element before it may have swallowed its first one exactly.
        package.starts_late |=
            package.ends_early && package.keys.first() != self.assembler.pattern.first();
        self.assembler.learn(&package);
        // A unit of data may be a single datagram, and leave no trace when it is lost.
        let is_late = !package.is_after_break
            && self.header.format().picture().is_none()
            && self.timeline.is_late(package.received.arrival);
        package.is_after_break |= is_late;
        package.is_only_late = is_late;
        self.timeline.push(package, &self.assembler);
        self.emit(events);
    }

    /// `next` is the timecode that a header gives what follows.
    fn close_last_package(&mut self, next: Option<Timecode>, events: &mut EventQueue) {
        self.close_package(true, events);
        self.timeline.flush(next, &self.assembler);
        self.emit(events);
    }

    /// Takes the packages that came straight before the header, which arrived at `arrival`.
    pub(super) fn add_early(
        &mut self,
        mut packages: Vec<Vec<Klv>>,
        arrival: SystemTime,
        events: &mut EventQueue,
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
                StampDialect::all(start.base()).any(|own| stamp.says(start.plus(-before), own))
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
            self.order(unit, PictureOrigin::Own, events);
        }
    }

    /// No more follows on. A footer may say where the segment ends.
    pub(super) fn end_segment(
        &mut self,
        ending: Ending,
        byte_loss: ByteLoss,
        events: &mut EventQueue,
    ) {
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
        self.close_last_package(None, events);
        if let (Ending::Footer(Some(footer)), true) = (&ending, self.timeline.awaits_header()) {
            (self.header, self.opens_segment) = (footer.clone(), true);
        }
        self.timeline.end(
            end,
            self.assembler.is_after_break,
            has_footer,
            byte_loss,
            &self.assembler,
        );
        self.emit(events);
        if has_footer {
            self.reorder.flush();
        }
        self.cut(events);
        self.assembler.is_after_break = true;
        if std::mem::take(&mut self.is_open) {
            events.push(Event::End(ending));
        }
    }

    fn emit(&mut self, events: &mut EventQueue) {
        for placed in std::mem::take(&mut self.timeline.events) {
            match placed {
                TimelineEvent::Unit(timecode, packages) => {
                    self.make_unit(timecode, packages, events)
                }
                TimelineEvent::Jump(cause) => {
                    self.cut(events);
                    events.fault(cause);
                }
                TimelineEvent::Jam(cause) => {
                    self.is_jam_ahead = true;
                    events.fault(cause);
                }
                TimelineEvent::Held(arrival) => events.push(Event::Held(arrival)),
                TimelineEvent::Doubt(first, count) => {
                    events.fault(Cause::Lost);
                    if count > 0 {
                        events.push(Event::Doubt(first, count as u64));
                    }
                    self.has_break = true;
                }
            }
        }
    }

    fn make_unit(
        &mut self,
        timecode: Timecode,
        packages: Vec<ContentPackage>,
        events: &mut EventQueue,
    ) {
        // After a silence, what was missed is no part of any segment.
        if !self.is_open && packages.is_empty() {
            return;
        }
        let Some((mut unit, origin)) =
            self.concealer
                .unit(&self.header, timecode, packages, &self.assembler.pattern)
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
        self.order(unit, origin, events);
    }

    fn order(&mut self, mut unit: Unit, origin: PictureOrigin, events: &mut EventQueue) {
        self.has_concealed |= origin != PictureOrigin::Own;
        let picture = self
            .header
            .format()
            .picture()
            .and_then(|track| unit.element(track));
        let origin = picture
            .and_then(|picture| PictureOrigin::marked_in(&picture.value))
            .unwrap_or(origin);
        let read = match (origin, self.header.format().picture()) {
            (PictureOrigin::Own, Some(track)) => self
                .parser
                .read(track, unit.element(track).map(|element| &element.value[..])),
            (PictureOrigin::Own, None) => Ok(CodedPicture::default()),
            (PictureOrigin::OldKey, _) => Ok(CodedPicture::unplaced(true)),
            (PictureOrigin::Filler, _) => Ok(CodedPicture::unplaced(false)),
        };
        let mut coded = read.unwrap_or_else(|_| CodedPicture::unplaced(false));
        // Pictures before the first key frame cannot be decoded. Those that a loss or a late join left are of no use.
        self.has_key |= coded.picture.is_key();
        if !self.has_key && (unit.is_early || self.has_break) {
            return;
        }
        if let (Err(problem), false) = (read, unit.is_damaged || unit.is_early) {
            events.fault(Cause::BadPicture {
                timecode: unit.timecode,
                problem,
            });
        }
        unit.opens_segment = std::mem::take(&mut self.opens_segment);
        self.concealer.note(&unit, coded.picture, origin);
        events.units += 1;
        let foreseen = self
            .foreseen
            .take()
            .filter(|(timecode, _)| *timecode == unit.timecode);
        let would_wait = self.foresees && coded.order.is_some() && !unit.is_early;
        let offset = foreseen
            .map(|(_, offset)| offset)
            .or_else(|| would_wait.then(|| self.foretell(&unit, coded, events))?);
        (unit.was_foreseen, coded.picture.display_offset) = (offset.is_some(), offset.unwrap_or(0));
        let ordered = self.reorder.push(unit, coded);
        self.release(ordered, events);
    }

    /// What comes next does not follow on. Stand-ins complete the last run, so that its pictures keep their places.
    fn cut(&mut self, events: &mut EventQueue) {
        let missing = (1..).zip(self.reorder.missing());
        let stand_ins: Vec<Unit> = missing
            .map_while(|(step, count)| self.stand_in_for(count, step))
            .collect();
        let fault = stand_ins.first().map(|unit| Cause::OrderIncomplete {
            first: unit.timecode,
            count: stand_ins.len(),
        });
        events.units += stand_ins.len() as u64;
        self.reorder.cut(stand_ins);
        self.release(fault.map_or(Ok(()), Err), events);
        (self.is_jam_ahead, self.is_jam_due) = (false, false);
    }

    /// For the picture with this order `count`, `step` units after the last that came.
    fn stand_in_for(&self, count: i64, step: i64) -> Option<Unit> {
        let picture = self.parser.repeat(self.header.format().picture()?, count);
        let mut unit = self.concealer.after_last(step, picture)?;
        unit.picture = Picture {
            fills_last_run: true,
            ..CodedPicture::unplaced(false).picture
        };
        unit.was_foreseen = false;
        Some(unit)
    }

    /// The footer has begun, so the pictures are all here, unless some wait for their places.
    pub(super) fn flush(&mut self, events: &mut EventQueue) {
        self.timeline.flush(None, &self.assembler);
        self.emit(events);
        if !self.has_break {
            self.reorder.flush();
            self.release(Ok(()), events);
        }
    }

    fn release(&mut self, outcome: Result<(), Cause>, events: &mut EventQueue) {
        while let Some(mut unit) = self.reorder.pop() {
            // A recording's stand-ins are no news to one who reads it.
            unit.is_damaged |= unit.picture.is_place_unsure && self.has_concealed;
            self.keep_run_together(&mut unit);
            events.push(Event::Unit(Arc::new(unit)));
        }
        outcome.unwrap_or_else(|cause| events.fault(cause));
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
