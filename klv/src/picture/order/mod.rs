//! Turns order counts into display positions, holding each picture no longer than it takes to know.
//!
//! A picture's place is certain once more pictures wait than the stream may reorder. That shows the
//! step between counts, and from then on a picture one step after the last placed is known to be
//! next as soon as it comes.

use std::collections::VecDeque;

use super::coded::{CodedPicture, PictureOrder};
use super::properties::Access;
use crate::fault::Cause;
use crate::limits;
use crate::unit::Unit;

/// Counts rise by one for each field, so a frame's step is two unless an encoder counts frames.
const USUAL_STEP: i64 = 2;

/// After this many lost pictures in a row, counts no longer compare: they wrap, and an IDR may have
/// gone by.
const MAX_LOST_IN_A_ROW: usize = 4;

struct HeldPicture {
    unit: Unit,
    /// `None` for a lost picture, which takes a place that the others leave.
    count: Option<i64>,
    /// Its display position, counted from the first unit held.
    place: Option<usize>,
    /// Whether it is shown where it is stored, so that the others have to leave that place.
    is_padding: bool,
}

impl HeldPicture {
    fn lost(unit: Unit) -> HeldPicture {
        HeldPicture {
            unit,
            count: None,
            place: None,
            is_padding: false,
        }
    }

    fn is_lost_and_unplaced(&self) -> bool {
        self.count.is_none() && self.place.is_none() && !self.is_padding
    }
}

#[derive(Default)]
pub(crate) struct ReorderBuffer {
    held: VecDeque<HeldPicture>,
    placed: usize,
    last_count: Option<i64>,
    step: Option<i64>,
    is_uneven: bool,
    /// Whether a picture has been lost since the last restart, so that counts may do anything.
    has_loss: bool,
    /// Whether lost pictures have had to be placed blindly since the last key picture.
    is_unsure: bool,
    /// Whether the last picture was one of a stream that may reorder.
    reorders: bool,
    /// How many pictures were shown before the last key picture, though stored after it.
    leading_pictures: usize,
    /// Whether a picture has not been shown where it was foreseen.
    has_mispredicted: bool,
    ready: VecDeque<Unit>,
}

impl ReorderBuffer {
    /// Takes the next unit as stored. The error says that its picture breaks the order; the unit is
    /// kept even so.
    pub(crate) fn push(&mut self, mut unit: Unit, coded: CodedPicture) -> Result<(), Cause> {
        unit.picture = coded.picture;
        if self.held.len() >= limits::REORDER_PICTURES {
            self.flush();
        }
        if coded.is_padding && !self.held.is_empty() {
            self.held.push_back(HeldPicture {
                is_padding: true,
                ..HeldPicture::lost(unit)
            });
            return Ok(());
        }
        if coded.is_padding {
            self.ready.push_back(unit);
            return Ok(());
        }
        if coded.is_unplaced && self.reorders {
            self.push_lost(unit);
            return Ok(());
        }
        self.reorders = coded.order.is_some();
        let Some(order) = coded.order else {
            self.flush();
            self.ready.push_back(unit);
            return Ok(());
        };
        let is_too_late = self.is_too_late(order);
        if is_too_late && self.has_loss {
            // A key picture was among those lost, so the counts that wait may be of either GOP.
            self.doubt_places();
        }
        // Even in an open GOP, all that is stored before a key picture is shown before all that
        // comes with it.
        if order.restarts
            || (is_too_late && self.has_loss)
            || (unit.picture.is_key() && self.first_lost().is_some())
        {
            self.flush();
        }
        // A stand-in for a key picture is only where one was expected.
        let starts_afresh = (order.restarts || unit.picture.is_key()) && !unit.is_damaged;
        self.is_unsure = (self.is_unsure || (is_too_late && self.has_loss)) && !starts_afresh;
        unit.picture.is_place_unsure = self.is_unsure && order.depth > 0;
        self.has_loss &= !order.restarts;
        if order.consecutive {
            self.step = Some(1);
            if order.restarts {
                self.last_count = Some(-1);
            }
        }
        let timecode = unit.timecode;
        self.held.push_back(HeldPicture {
            unit,
            count: Some(order.count),
            place: None,
            is_padding: false,
        });
        self.place_certain(order);
        if is_too_late && !self.has_loss {
            return Err(Cause::BadPicture {
                timecode,
                problem: "is due for display before one already placed",
            });
        }
        Ok(())
    }

    /// Whether a picture is due before one that has been placed; or after a loss, in the very place
    /// of another.
    fn is_too_late(&self, order: PictureOrder) -> bool {
        let is_before_placed = self.last_count.is_some_and(|last| order.count < last);
        let is_repeated = self.last_count == Some(order.count)
            || self.waiting().any(|(_, count)| count == order.count);
        !order.restarts && (is_before_placed || (is_repeated && self.has_loss))
    }

    /// Pictures are missing here, and nothing stands in for them.
    pub(crate) fn note_loss(&mut self) {
        self.has_loss = true;
    }

    fn push_lost(&mut self, unit: Unit) {
        self.has_loss = true;
        self.held.push_back(HeldPicture::lost(unit));
        let latest_first = self.held.iter().rev();
        let lost_in_a_row = latest_first.take_while(|held| held.count.is_none()).count();
        if lost_in_a_row >= MAX_LOST_IN_A_ROW {
            self.is_unsure = true;
            self.flush();
        }
    }

    /// The display offset that the next picture will have if the stream goes on as it has, and all
    /// before it have theirs.
    pub(crate) fn likely_offset(&self, coded: &CodedPicture) -> Option<i32> {
        if coded.is_unplaced
            || self.has_mispredicted
            || self.held.iter().any(|held| !held.unit.was_foreseen)
        {
            return None;
        }
        let Some(order) = coded.order.filter(|order| order.depth > 0) else {
            return Some(0);
        };
        if self.is_uneven || self.has_loss {
            return None;
        }
        let step = self.step?;
        if order.restarts && order.consecutive {
            return order.count.try_into().ok();
        }
        if order.restarts {
            return if self.leading_pictures == 0 {
                Some(0)
            } else {
                None
            };
        }
        let (place, count) = match self.last_count {
            Some(last) => (self.placed as i64 - 1, last),
            None => {
                let first = self.held.front()?;
                (first.unit.picture.display_offset.into(), first.count?)
            }
        };
        let offset = place + (order.count - count) / step - self.held.len() as i64;
        (offset.unsigned_abs() < limits::REORDER_PICTURES as u64).then_some(offset as i32)
    }

    /// The sender has ended its segment, so every picture is here.
    pub(crate) fn flush(&mut self) {
        while let Some((index, count)) = self.earliest() {
            self.place_next(index, count);
        }
        while let Some(index) = self.first_lost() {
            self.place(index);
        }
        self.last_count = None;
    }

    /// The order counts of the pictures that have not come, but are shown before some that have.
    pub(crate) fn missing(&self) -> Vec<i64> {
        if self.is_uneven {
            return Vec::new();
        }
        let step = self.step.unwrap_or(USUAL_STEP);
        let counts = || self.waiting().map(|(_, count)| count);
        let Some(last) = self.last_placed() else {
            return Vec::new();
        };
        let Some(latest) = counts().max() else {
            return Vec::new();
        };
        let due = (1..=limits::REORDER_PICTURES as i64).map(|steps| last + steps * step);
        if due.clone().all(|count| count != latest) {
            return Vec::new();
        }
        let holes = due
            .take_while(|&count| count < latest)
            .filter(|&count| counts().all(|arrived| arrived != count));
        // Lost pictures take the first of them.
        let lost = self.held.iter().filter(|held| held.is_lost_and_unplaced());
        holes.skip(lost.count()).collect()
    }

    /// The stream has broken off. There is one of `stand_ins` for each of
    /// [`ReorderBuffer::missing`], or none at all.
    pub(crate) fn cut(&mut self, stand_ins: Vec<Unit>) {
        if !stand_ins.is_empty() {
            self.last_count = self.last_placed();
            self.has_loss = true;
        }
        self.held
            .extend(stand_ins.into_iter().map(HeldPicture::lost));
        self.flush();
    }

    /// The count of the picture shown before all that wait. A key picture is taken to have as many
    /// leading it as the last.
    fn last_placed(&self) -> Option<i64> {
        if self.last_count.is_some() {
            return self.last_count;
        }
        let step = self.step.unwrap_or(USUAL_STEP);
        let key_picture = self.held.front().filter(|held| held.unit.picture.is_key());
        let key_count = key_picture.and_then(|held| held.count);
        let first_expected = key_count.map(|count| count - step * self.leading_pictures as i64);
        let first_arrived = self.earliest().map(|(_, count)| count);
        let first_shown = first_arrived.into_iter().chain(first_expected).min()?;
        Some(first_shown - step)
    }

    /// The next unit, in stored order, whose display position is settled.
    pub(crate) fn pop(&mut self) -> Option<Unit> {
        self.ready.pop_front()
    }

    fn place_certain(&mut self, order: PictureOrder) {
        while let Some((index, count)) = self.earliest() {
            let step = self.step.filter(|&step| step <= USUAL_STEP);
            let is_next = self
                .last_count
                .zip(step)
                .is_some_and(|(last, step)| count == last + step);
            if !is_next && self.waiting().count() <= order.depth {
                break;
            }
            self.place_next(index, count);
        }
    }

    /// The pictures that have a count and no place yet.
    fn waiting(&self) -> impl Iterator<Item = (usize, i64)> {
        let indexed = self.held.iter().enumerate();
        let unplaced = indexed.filter(|(_, held)| held.place.is_none());
        unplaced.filter_map(|(index, held)| Some((index, held.count?)))
    }

    fn earliest(&self) -> Option<(usize, i64)> {
        self.waiting().min_by_key(|&(_, count)| count)
    }

    fn first_lost(&self) -> Option<usize> {
        self.held.iter().position(HeldPicture::is_lost_and_unplaced)
    }

    /// Places the picture at `index`, after filling the holes before it with lost ones.
    fn place_next(&mut self, mut index: usize, count: i64) {
        let distance = self.last_count.map(|last| count - last);
        self.last_count = Some(count);
        if distance.is_none()
            && self.first_lost().is_some()
            && self.held[index].unit.picture.access != Access::Closed
        {
            self.doubt_places();
        }
        if self.has_loss {
            let holes =
                distance.map_or(0, |distance| distance / self.step.unwrap_or(USUAL_STEP) - 1);
            for _ in 0..holes {
                let Some(lost) = self.first_lost() else {
                    self.doubt_places();
                    break;
                };
                let held_before = self.held.len();
                self.place(lost);
                index -= held_before - self.held.len();
            }
        } else if let Some(step) = distance {
            self.is_uneven = step <= 0 || self.step.is_some_and(|known| known != step);
            if step > 0 {
                self.step = Some(self.step.map_or(step, |known| known.min(step)));
            }
        }
        self.place(index);
    }

    fn doubt_places(&mut self) {
        self.is_unsure = true;
        for held in &mut self.held {
            held.unit.picture.is_place_unsure = true;
        }
    }

    fn place(&mut self, index: usize) {
        self.held[index].place = Some(self.placed);
        self.placed += 1;
        while let Some(held) = self.held.get_mut(self.placed)
            && held.is_padding
        {
            held.place = Some(self.placed);
            self.placed += 1;
        }
        let mut front = self.held.iter().take(self.placed);
        if front.all(|held| held.place.is_some()) {
            self.release();
        }
    }

    /// The first `placed` units are shown in the places where they are stored, in some order.
    fn release(&mut self) {
        for (stored, held) in self.held.drain(..self.placed).enumerate() {
            let mut unit = held.unit;
            let offset = held.place.unwrap_or(stored) as i32 - stored as i32;
            self.has_mispredicted |=
                unit.was_foreseen && !self.has_loss && unit.picture.display_offset != offset;
            unit.picture.display_offset = offset;
            unit.picture.completes_order = stored + 1 == self.placed;
            if unit.picture.is_key() {
                self.leading_pictures = unit.picture.display_offset.max(0) as usize;
            }
            self.ready.push_back(unit);
        }
        self.placed = 0;
    }
}

#[cfg(test)]
mod tests;
