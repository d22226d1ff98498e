//! Lays one stream's share of its takes out as files, so that each file can be decoded on its own.

use std::sync::Arc;

use mxf_klv::{Decodability, Ending, Header, Unit};

use super::context::GroupContext;
use super::history::{History, Serial};
use super::rules::Take;
use super::span::TakeId;

/// A [`Command`](super::Command) that is still to get its member and its generic streams.
pub(super) enum FileStep {
    Write(Arc<Take>, Arc<Unit>),
    Close(Option<Arc<Header>>),
}

/// The take that a unit is wanted for.
#[derive(Clone, Copy)]
pub(super) struct TakeAssignment {
    pub take: TakeId,
    /// Whether the take was called for on this stream's own GOPs, so that it starts and rolls over
    /// where they allow.
    pub fits_gops: bool,
}

struct OpenFile {
    take: Arc<Take>,
    rollovers: u32,
    length: i64,
    precharge: i64,
    /// Whether it shows only its take's frames, wherever in their GOPs they are.
    is_exact: bool,
    decodability: Decodability,
}

#[derive(Default)]
pub(super) struct Cutter {
    file: Option<OpenFile>,
    last_take: Option<Arc<Take>>,
    /// The unit after the last one written.
    pub next: Serial,
    pub steps: Vec<FileStep>,
}

impl Cutter {
    pub(super) fn is_open(&self) -> bool {
        self.file.is_some()
    }

    /// Units must come in order, but a new take may go back into the last.
    pub(super) fn write(
        &mut self,
        history: &History,
        serial: Serial,
        assignment: TakeAssignment,
        context: &GroupContext,
    ) {
        let is_same_take = self
            .last_take
            .as_ref()
            .is_some_and(|take| take.number == assignment.take.number);
        if is_same_take && self.file_continues_with(history, serial, assignment, context) {
            self.push(history.unit(serial).clone(), serial);
            return;
        }
        self.close(history);
        // The last file may have ended beyond this unit, with the rest of its run.
        if !is_same_take || serial >= self.next {
            self.open(history, serial, assignment, is_same_take, context);
        }
    }

    /// Ends the file after a whole run of pictures.
    pub(super) fn close(&mut self, history: &History) {
        let Some(file) = &self.file else { return };
        let file_is_exact = file.is_exact;
        while let Some(last) = history.before(self.next)
            && !last.unit.picture.completes_order
            && let Some(entry) = history.get(self.next)
            && entry.follows
        {
            let mut unit = entry.unit.clone();
            if file_is_exact {
                Arc::make_mut(&mut unit).picture.is_rollout = true;
            }
            self.push(unit, self.next);
        }
        let last = history.before(self.next);
        let footer = match last.and_then(|last| last.ending.as_ref()) {
            Some(Ending::Footer(footer)) => footer.clone(),
            _ => None,
        };
        self.file = None;
        self.steps.push(FileStep::Close(footer));
    }

    fn file_continues_with(
        &self,
        history: &History,
        serial: Serial,
        assignment: TakeAssignment,
        context: &GroupContext,
    ) -> bool {
        let Some(file) = &self.file else { return false };
        let entry = history.entry(serial);
        let is_key = entry.unit.picture.is_key();
        let rolls_over =
            assignment.take.rollovers > file.rollovers && (is_key || assignment.fits_gops);
        // An orphaned take has no source to say when it rolls over.
        let rate = entry.unit.header.format().rate;
        let is_overlong = is_key && file.length >= 2 * rate.count_in(context.rules.max_duration);
        serial == self.next
            && entry.follows
            && !rolls_over
            && (assignment.fits_gops || !is_overlong)
    }

    fn open(
        &mut self,
        history: &History,
        serial: Serial,
        assignment: TakeAssignment,
        is_same_take: bool,
        context: &GroupContext,
    ) {
        let is_split = self.last_take.is_some()
            && serial == self.next
            && (is_same_take || assignment.fits_gops);
        let is_exact = assignment.fits_gops && history.unit(serial).frame_interest.is_some();
        // A camera that starts a take at an open GOP shot the leading pictures before it.
        let key = if is_split || is_exact || !assignment.fits_gops {
            history.key_for(serial)
        } else {
            history.key_at_or_before(serial)
        };
        let key = key.unwrap_or(serial);
        // Units from the key frame on are shown if they can be under their own timecode, and are
        // not this take's already.
        let shown_from = if is_split || is_exact {
            serial
        } else if is_same_take {
            history.unbroken_from(key.max(self.next), serial)
        } else {
            history.unbroken_from(key, serial)
        };
        let earlier: Vec<&Unit> = (key..shown_from)
            .map(|unit_serial| &**history.unit(unit_serial))
            .collect();
        let hidden = history.unit(shown_from).with_precharge(&earlier);

        let part = match &self.last_take {
            Some(last) if is_same_take => last.part + 1,
            _ => assignment.take.rollovers + 1,
        };
        let take = Arc::new(Take {
            group: context.group.clone(),
            number: assignment.take.number,
            part,
        });
        self.last_take = Some(take.clone());
        let first_stored = hidden.first().unwrap_or(history.unit(shown_from));
        self.file = Some(OpenFile {
            take,
            rollovers: assignment.take.rollovers,
            length: 0,
            precharge: first_stored.picture.precharge(),
            is_exact,
            decodability: Decodability::default(),
        });
        for (unit_serial, unit) in (key..).zip(hidden) {
            self.push(Arc::new(unit), unit_serial);
        }
        for unit_serial in shown_from..=serial {
            self.push(history.unit(unit_serial).clone(), unit_serial);
        }
    }

    fn push(&mut self, mut unit: Arc<Unit>, serial: Serial) {
        let Some(file) = &mut self.file else { return };
        let undecodable = file.decodability.undecodable(&unit);
        if undecodable.is_some_and(|shown_at| shown_at >= file.precharge) {
            Arc::make_mut(&mut unit).is_damaged = true;
        }
        file.length += 1;
        self.next = serial + 1;
        self.steps.push(FileStep::Write(file.take.clone(), unit));
    }
}
