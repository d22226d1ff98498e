//! Makes units of the packages that the timeline has placed, and yields them once their display
//! order is known.

use std::sync::Arc;
use std::time::Duration;

use super::state::{EssenceReader, ForeseenUnit};
use crate::StreamingMode;
use crate::fault::Cause;
use crate::picture::{CodedPicture, Picture, PictureOrigin};
use crate::reader::event::{Event, EventQueue};
use crate::reader::framer::UnconfirmedKlv;
use crate::reader::package::ContentPackage;
use crate::reader::timeline::TimelineEvent;
use crate::time::Timecode;
use crate::unit::Unit;

/// No camera restarts, and no segment is lost, in less time than this.
const SEGMENT_CHANGE_TIME: Duration = Duration::from_millis(400);

impl EssenceReader {
    pub(super) fn take_timeline_events(&mut self, events: &mut EventQueue) {
        for event in std::mem::take(&mut self.timeline.events) {
            match event {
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
        let pattern = &self.assembler.pattern;
        let made = self
            .concealer
            .make_unit(&self.header, timecode, packages, pattern);
        let Some((mut unit, origin)) = made else {
            return;
        };
        let one_second = i64::from(self.header.format().rate.rounded());
        let header_interval = self.header_interval.unwrap_or(one_second);
        let is_overdue = timecode.since(self.header.start()) >= header_interval;
        unit.has_stale_header =
            self.is_header_stale || self.timeline.is_guessing || (self.has_break && is_overdue);
        unit.follows_jam =
            std::mem::take(&mut self.is_jam_ahead) || self.is_jammed_between_segments(&unit);
        self.is_open = true;
        self.order(unit, origin, events);
    }

    /// Whether `unit` opens a segment straight after the last, but under another timecode. Its
    /// leading pictures still need that segment's last GOP.
    fn is_jammed_between_segments(&self, unit: &Unit) -> bool {
        let Some((last_timecode, last_arrival)) = self.last_yielded else {
            return false;
        };
        let mode = self.header.flags().and_then(|flags| flags.mode);
        let pause = unit.arrival.duration_since(last_arrival);
        // A short step forward may be the loss of the segment's first frames.
        let may_be_loss = self
            .timeline
            .is_within_max_gap(1, unit.timecode.since(last_timecode));
        self.opens_segment
            && !self.has_break
            && mode == Some(StreamingMode::Segmented)
            && !may_be_loss
            && pause.is_ok_and(|pause| pause < SEGMENT_CHANGE_TIME)
    }

    pub(super) fn order(&mut self, mut unit: Unit, origin: PictureOrigin, events: &mut EventQueue) {
        self.has_concealed |= origin != PictureOrigin::Own;
        let (parsed, origin) = self.parse_picture(&unit, origin);
        let mut coded = parsed.unwrap_or_else(|_| CodedPicture::unplaced(false));
        // Pictures before the first key frame cannot be decoded. Those that a loss or a late join
        // left are of no use.
        self.has_key_frame |= coded.picture.is_key();
        if !self.has_key_frame && (unit.is_early || self.has_break) {
            return;
        }
        if let Err(problem) = parsed
            && !unit.is_damaged
            && !unit.is_early
        {
            events.fault(Cause::BadPicture {
                timecode: unit.timecode,
                problem,
            });
        }
        unit.opens_segment = std::mem::take(&mut self.opens_segment);
        self.concealer.note(&unit, coded.picture, origin);
        events.units += 1;
        let would_wait = self.foresees && coded.order.is_some() && !unit.is_early;
        let foreseen_offset = match self.foreseen.take() {
            Some(foreseen) if foreseen.timecode == unit.timecode => Some(foreseen.display_offset),
            _ if would_wait => self.announce(&unit, coded, events),
            _ => None,
        };
        unit.was_foreseen = foreseen_offset.is_some();
        coded.picture.display_offset = foreseen_offset.unwrap_or(0);
        let outcome = self.reorder.push(unit, coded);
        self.release(events);
        if let Err(cause) = outcome {
            events.fault(cause);
        }
    }

    /// Reads the headers of the unit's picture. A stand-in's mark in the picture overrides
    /// `origin`.
    fn parse_picture(
        &mut self,
        unit: &Unit,
        origin: PictureOrigin,
    ) -> (Result<CodedPicture, &'static str>, PictureOrigin) {
        let track = self.header.format().picture();
        let element = track.and_then(|track| unit.element(track));
        let picture = element.map(|element| &element.value[..]);
        let origin = picture.and_then(PictureOrigin::marked_in).unwrap_or(origin);
        let parsed = match (origin, track) {
            (PictureOrigin::Own, Some(track)) => self.parser.read(track, picture),
            (PictureOrigin::Own, None) => Ok(CodedPicture::default()),
            (PictureOrigin::OldKey, _) => Ok(CodedPicture::unplaced(true)),
            (PictureOrigin::Filler, _) => Ok(CodedPicture::unplaced(false)),
            (PictureOrigin::Padding, _) => Ok(CodedPicture::padding()),
        };
        (parsed, origin)
    }

    /// Announces the open package if, with `last`, it looks complete.
    pub(in crate::reader) fn foresee(
        &mut self,
        last: Option<UnconfirmedKlv<'_>>,
        events: &mut EventQueue,
    ) {
        let Some(timecode) = self.timeline.counted_next() else {
            return;
        };
        let is_announced = self
            .foreseen
            .is_some_and(|foreseen| foreseen.timecode == timecode);
        if !self.is_open || !self.has_key_frame || is_announced {
            return;
        }
        let Some(track) = self.header.format().picture() else {
            return;
        };
        let Some((elements, received)) = self.assembler.preview(last) else {
            return;
        };
        let unit = Unit::new(self.header.clone(), timecode, elements, received.arrival);
        let picture = unit.element(track).map(|element| &element.value[..]);
        if picture.and_then(PictureOrigin::marked_in) == Some(PictureOrigin::Padding) {
            return;
        }
        // Reading a picture twice leaves the parser as reading it once does.
        if let Ok(coded) = self.parser.read(track, picture) {
            let display_offset = self.announce(&unit, coded, events);
            self.foreseen = display_offset.map(|display_offset| ForeseenUnit {
                timecode,
                display_offset,
            });
        }
    }

    /// Yields `unit` as foreseen if its display offset can be predicted, and gives that offset.
    fn announce(&self, unit: &Unit, coded: CodedPicture, events: &mut EventQueue) -> Option<i32> {
        let display_offset = self.reorder.likely_offset(&coded)?;
        let mut foreseen = unit.clone();
        foreseen.picture = Picture {
            display_offset,
            ..coded.picture
        };
        events.push(Event::Foreseen(Arc::new(foreseen)));
        Some(display_offset)
    }

    /// The next unit does not continue the last. Stand-ins complete the last run, so that its
    /// pictures keep their places.
    pub(super) fn cut(&mut self, events: &mut EventQueue) {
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
        self.release(events);
        if let Some(cause) = fault {
            events.fault(cause);
        }
        self.is_jam_ahead = false;
        self.is_jam_due = false;
    }

    /// A stand-in for the picture with this order `count`, `step` units after the last that came.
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

    pub(super) fn release(&mut self, events: &mut EventQueue) {
        while let Some(mut unit) = self.reorder.pop() {
            // Stand-ins that were in the input already, as in a recording, are not new damage.
            unit.is_damaged |= unit.picture.is_place_unsure && self.has_concealed;
            self.keep_run_together(&mut unit);
            self.last_yielded = Some((unit.timecode, unit.arrival));
            events.push(Event::Unit(Arc::new(unit)));
        }
    }

    /// A run's first unit has its last picture, so the whole run was shot before a jam inside it.
    /// The jam moves to its end.
    fn keep_run_together(&mut self, unit: &mut Unit) {
        self.is_jam_due |= unit.follows_jam;
        match self.inside_run {
            Some(previous) if self.is_jam_due => {
                *unit = unit.relabelled(previous.plus(1));
                // After a loss, the jam may have come before the run.
                unit.is_damaged |= self.has_break;
            }
            _ => unit.follows_jam = std::mem::take(&mut self.is_jam_due),
        }
        self.inside_run = if unit.picture.completes_order {
            None
        } else {
            Some(unit.timecode)
        };
    }
}
