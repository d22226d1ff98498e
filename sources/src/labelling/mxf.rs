//! Applies an input's settings to an MXF stream. With the defaults, one that has MXF Live flags or
//! no record flag goes through untouched.

use std::collections::VecDeque;
use std::sync::Arc;

use mxf_klv::{Codec, Ending, Event, Unit};

use super::headers::{HeaderCache, HeaderChanges};
use super::labeller::{Labeller, anc_packets};
use crate::anc::CameraStatus;
use crate::event::SourceEvent;
use crate::options::SourceOptions;
use crate::settings::{TimecodeChoice, TriggerChoice};

pub(crate) struct MxfLabeller {
    options: SourceOptions,
    /// Whether units have to be looked at frame by frame, and so may be held.
    is_deciding: bool,
    camera: CameraStatus,
    headers: HeaderCache,
    /// With the last unit that it has been given.
    labeller: Option<(Labeller, Arc<Unit>)>,
    /// Units that have been passed on as foreseen, and have not come yet.
    foreseen: usize,
}

impl MxfLabeller {
    pub(crate) fn new(options: &SourceOptions) -> MxfLabeller {
        MxfLabeller {
            is_deciding: replaces_timecode(options) || options.trigger == TriggerChoice::Anc,
            options: options.clone(),
            camera: CameraStatus::default(),
            headers: HeaderCache::default(),
            labeller: None,
            foreseen: 0,
        }
    }

    pub(crate) fn push(&mut self, event: Event, out: &mut VecDeque<SourceEvent>) {
        let passed = match event {
            Event::Unit(unit) => return self.push_unit(unit, out),
            Event::Foreseen(_) if self.is_deciding => return,
            Event::Foreseen(unit) => {
                self.foreseen += 1;
                Event::Foreseen(unit)
            }
            Event::Doubt(first, count) => {
                let shift = self.labeller.as_ref().map(|(labeller, _)| labeller.shift);
                Event::Doubt(first.plus(shift.unwrap_or(0)), count)
            }
            Event::End(ending) => {
                self.finish(out);
                match ending {
                    // The footer has the timecode that we have replaced.
                    Ending::Footer(_) if self.is_deciding => Event::End(Ending::Footer(None)),
                    ending => Event::End(ending),
                }
            }
            other => other,
        };
        out.push_back(SourceEvent::Stream(passed));
    }

    fn push_unit(&mut self, mut unit: Arc<Unit>, out: &mut VecDeque<SourceEvent>) {
        if unit.was_foreseen && self.foreseen == 0 && self.is_deciding {
            Arc::make_mut(&mut unit).was_foreseen = false;
        }
        self.foreseen = self.foreseen.saturating_sub(unit.was_foreseen.into());
        self.is_deciding = self.is_deciding || self.shows_record_flag(&unit);
        if !self.is_deciding {
            self.change_flags(&mut unit);
            out.push_back(SourceEvent::Stream(Event::Unit(unit)));
            return;
        }
        let last = self.labeller.as_ref().map(|(_, last)| last);
        if last.is_some_and(|last| !unit.continues(last)) {
            self.finish(out);
        }
        let (labeller, last) = self
            .labeller
            .get_or_insert_with(|| (Labeller::new(&unit, &self.options), unit.clone()));
        *last = unit.clone();
        labeller.push(Unit::clone(&unit), None, out);
    }

    fn shows_record_flag(&mut self, unit: &Unit) -> bool {
        let flags = unit.header.flags();
        let mut tracks = unit.header.format().tracks.iter();
        let may_count = self.options.trigger == TriggerChoice::Auto
            && flags.is_none_or(|flags| flags.interest.is_none())
            && tracks.any(|track| track.codec == Codec::Anc);
        if may_count {
            self.camera.push(&anc_packets(unit));
        }
        may_count && self.camera.is_recording().is_some()
    }

    fn change_flags(&mut self, unit: &mut Arc<Unit>) {
        let changes = HeaderChanges {
            interest: (self.options.trigger == TriggerChoice::None).then_some(true),
            primary: self.options.primary,
            ..HeaderChanges::default()
        };
        let header = self.headers.changed(&unit.header, changes);
        if !Arc::ptr_eq(&header, &unit.header) {
            Arc::make_mut(unit).header = header;
        }
    }

    fn finish(&mut self, out: &mut VecDeque<SourceEvent>) {
        if let Some((mut labeller, _)) = self.labeller.take() {
            labeller.finish(out);
        }
    }
}

fn replaces_timecode(options: &SourceOptions) -> bool {
    matches!(
        options.timecode,
        TimecodeChoice::Ltc(_) | TimecodeChoice::Clock
    ) || options.trigger == TriggerChoice::Timecode
}
