//! Turns order counts into display positions, holding each picture no longer than it takes to know.
//!
//! A picture's place is certain once more pictures wait than the stream may reorder. That shows the step between
//! counts, and from then on a picture one step after the last placed is known to be next as soon as it comes.

use std::collections::VecDeque;

use super::coded::{CodedPicture, PictureOrder};
use super::properties::Access;
use crate::fault::Cause;
use crate::limits;
use crate::unit::Unit;

/// Counts rise by one for each field, so a frame's step is two unless an encoder counts frames.
const USUAL_STEP: i64 = 2;

/// After this many lost pictures in a row, counts no longer compare: they wrap, and an IDR may have gone by.
const LONGEST_BRIDGE: usize = 4;

struct HeldPicture {
    unit: Unit,
    /// `None` for a lost picture, which takes a place that the others leave.
    count: Option<i64>,
    /// Its display position, counted from the first unit held.
    place: Option<usize>,
}

#[derive(Default)]
pub(crate) struct ReorderBuffer {
    held: VecDeque<HeldPicture>,
    placed: usize,
    last_count: Option<i64>,
    step: Option<i64>,
    uneven: bool,
    /// Whether a picture has been lost since the last restart, so that counts may do anything.
    has_loss: bool,
    /// Whether lost pictures have had to be placed blindly since the last key picture.
    is_unsure: bool,
    /// Whether the last picture was one of a stream that may reorder.
    reorders: bool,
    /// How many pictures were shown before the last key picture, though stored after it.
    leading: usize,
    /// Whether a picture has not been shown where it was foreseen.
    was_misled: bool,
    ready: VecDeque<Unit>,
}

impl ReorderBuffer {
    /// Takes the next unit as stored. The error says that its picture breaks the order; the unit is kept even so.
    pub(crate) fn push(&mut self, mut unit: Unit, coded: CodedPicture) -> Result<(), Cause> {
        unit.picture = coded.picture;
        if self.held.len() >= limits::REORDER_PICTURES {
            self.flush();
        }
        if coded.is_unplaced && self.reorders {
            self.has_loss = true;
            self.held.push_back(HeldPicture { unit, count: None, place: None });
            if self.held.iter().rev().take_while(|held| held.count.is_none()).count() >= LONGEST_BRIDGE {
                self.is_unsure = true;
                self.flush();
            }
            return Ok(());
        }
        self.reorders = coded.order.is_some();
        let Some(order) = coded.order else {
            self.flush();
            self.ready.push_back(unit);
            return Ok(());
        };
        let too_late = self.last_count.is_some_and(|last| order.count < last) && !order.restarts;
        // Even in an open GOP, all that is stored before a key picture is shown before all that comes with it.
        if order.restarts || (too_late && self.has_loss) || (unit.picture.is_key() && self.first_lost().is_some()) {
            self.flush();
        }
        // A stand-in for a key picture is only where one was expected.
        let starts_afresh = (order.restarts || unit.picture.is_key()) && !unit.is_damaged;
        self.is_unsure = (self.is_unsure || (too_late && self.has_loss)) && !starts_afresh;
        unit.picture.is_place_unsure = self.is_unsure && order.depth > 0;
        self.has_loss &= !order.restarts;
        if order.consecutive {
            self.step = Some(1);
            self.last_count = if order.restarts { Some(-1) } else { self.last_count };
        }
        let timecode = unit.timecode;
        self.held.push_back(HeldPicture { unit, count: Some(order.count), place: None });
        self.place_certain(order);
        if too_late && !self.has_loss {
            return Err(Cause::BadPicture { timecode, problem: "is due for display before one already placed" });
        }
        Ok(())
    }

    /// The display offset that the next picture will have if the stream goes on as it has, and all before it have theirs.
    pub(crate) fn likely_offset(&self, coded: &CodedPicture) -> Option<i32> {
        if coded.is_unplaced || self.was_misled || self.held.iter().any(|held| !held.unit.was_foreseen) {
            return None;
        }
        let Some(order) = coded.order.filter(|order| order.depth > 0) else {
            return Some(0);
        };
        let step = self.step.filter(|_| !self.uneven && !self.has_loss)?;
        if order.restarts {
            return if order.consecutive { order.count.try_into().ok() } else { (self.leading == 0).then_some(0) };
        }
        let (place, count) = match self.last_count {
            Some(last) => (self.placed as i64 - 1, last),
            None => {
                self.held.front().and_then(|first| Some((first.unit.picture.display_offset.into(), first.count?)))?
            }
        };
        let offset = place + (order.count - count) / step - self.held.len() as i64;
        (offset.unsigned_abs() < limits::REORDER_PICTURES as u64).then_some(offset as i32)
    }

    /// The sender has ended its segment, so every picture is here.
    pub(crate) fn flush(&mut self) {
        while let Some((at, count)) = self.earliest() {
            self.place_next(at, count);
        }
        while let Some(at) = self.first_lost() {
            self.place(at);
        }
        self.last_count = None;
    }

    /// The order counts of the pictures that have not come, but are shown before some that have.
    pub(crate) fn missing(&self) -> Vec<i64> {
        let step = self.step.unwrap_or(USUAL_STEP);
        let counts = || self.waiting().map(|(_, count)| count);
        let Some((last, latest)) = self.last_placed().zip(counts().max()).filter(|_| !self.uneven) else {
            return Vec::new();
        };
        let due = (1..=limits::REORDER_PICTURES as i64).map(|steps| last + steps * step);
        if due.clone().all(|count| count != latest) {
            return Vec::new();
        }
        let holes = due.take_while(|&count| count < latest).filter(|&count| counts().all(|own| own != count));
        // Lost pictures take the first of them.
        holes.skip(self.held.iter().filter(|held| held.count.is_none() && held.place.is_none()).count()).collect()
    }

    /// The stream has broken off. There is one of `stand_ins` for each of [`ReorderBuffer::missing`], or none at all.
    pub(crate) fn cut(&mut self, stand_ins: Vec<Unit>) {
        if !stand_ins.is_empty() {
            self.last_count = self.last_placed();
            self.has_loss = true;
        }
        self.held.extend(stand_ins.into_iter().map(|unit| HeldPicture { unit, count: None, place: None }));
        self.flush();
    }

    /// The count of the picture shown before all that wait. A key picture is taken to have as many leading it as the last.
    fn last_placed(&self) -> Option<i64> {
        let step = self.step.unwrap_or(USUAL_STEP);
        let first_shown = || {
            let key = self.held.front().filter(|held| held.unit.picture.is_key()).and_then(|held| held.count);
            let by_habit = key.map(|count| count - step * self.leading as i64);
            self.earliest().map(|(_, count)| count).into_iter().chain(by_habit).min()
        };
        self.last_count.or_else(|| Some(first_shown()? - step))
    }

    /// The next unit, in stored order, whose display position is settled.
    pub(crate) fn pop(&mut self) -> Option<Unit> {
        self.ready.pop_front()
    }

    fn place_certain(&mut self, order: PictureOrder) {
        while let Some((at, count)) = self.earliest() {
            let step = self.step.filter(|&step| step <= USUAL_STEP);
            let is_next = self.last_count.zip(step).is_some_and(|(last, step)| count == last + step);
            if !is_next && self.waiting().count() <= order.depth {
                break;
            }
            self.place_next(at, count);
        }
    }

    /// The pictures that have a count and no place yet.
    fn waiting(&self) -> impl Iterator<Item = (usize, i64)> {
        self.held.iter().enumerate().filter_map(|(at, held)| Some((at, held.count.filter(|_| held.place.is_none())?)))
    }

    fn earliest(&self) -> Option<(usize, i64)> {
        self.waiting().min_by_key(|&(_, count)| count)
    }

    fn first_lost(&self) -> Option<usize> {
        self.held.iter().position(|held| held.count.is_none() && held.place.is_none())
    }

    /// Places the picture at `at`, after filling the holes before it with lost ones.
    fn place_next(&mut self, mut at: usize, count: i64) {
        let distance = self.last_count.replace(count).map(|last| count - last);
        if distance.is_none() && self.first_lost().is_some() && self.held[at].unit.picture.access != Access::Closed {
            self.doubt_places();
        }
        if self.has_loss {
            let holes = distance.map_or(0, |distance| distance / self.step.unwrap_or(USUAL_STEP) - 1);
            for _ in 0..holes {
                let Some(lost) = self.first_lost() else {
                    self.doubt_places();
                    break;
                };
                let held_before = self.held.len();
                self.place(lost);
                at -= held_before - self.held.len();
            }
        } else if let Some(step) = distance {
            self.uneven = step <= 0 || self.step.is_some_and(|known| known != step);
            self.step = self.step.into_iter().chain(Some(step).filter(|&step| step > 0)).min();
        }
        self.place(at);
    }

    fn doubt_places(&mut self) {
        self.is_unsure = true;
        self.held.iter_mut().for_each(|held| held.unit.picture.is_place_unsure = true);
    }

    fn place(&mut self, at: usize) {
        self.held[at].place = Some(self.placed);
        self.placed += 1;
        if self.held.iter().take(self.placed).all(|held| held.place.is_some()) {
            self.release();
        }
    }

    /// The first `placed` units are shown in the places where they are stored, in some order.
    fn release(&mut self) {
        for (stored, HeldPicture { mut unit, place, .. }) in self.held.drain(..self.placed).enumerate() {
            let offset = place.unwrap_or(stored) as i32 - stored as i32;
            self.was_misled |= unit.was_foreseen && !self.has_loss && unit.picture.display_offset != offset;
            unit.picture.display_offset = offset;
            unit.picture.completes_order = stored + 1 == self.placed;
            if unit.picture.is_key() {
                self.leading = unit.picture.display_offset.max(0) as usize;
            }
            self.ready.push_back(unit);
        }
        self.placed = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::picture::Picture;
    use crate::testing;

    const LOST: i64 = 99;

    /// A picture with this count, `0` being an IDR.
    fn coded(count: i64, depth: usize) -> CodedPicture {
        let access = if count == 0 { Access::Closed } else { Access::None };
        let order = Some(PictureOrder { count, restarts: count == 0, depth, consecutive: false });
        if count == LOST {
            CodedPicture::unplaced(false)
        } else {
            CodedPicture::new(Picture { access, ..Picture::default() }, order)
        }
    }

    /// Gives the offsets released after each picture.
    fn push_all(reorder: &mut ReorderBuffer, depth: usize, counts: &[i64]) -> Vec<Vec<i32>> {
        let released = counts.iter().zip(testing::units(counts.len())).map(|(&count, unit)| {
            reorder.push(unit, coded(count, depth)).unwrap();
            offsets(reorder)
        });
        released.collect()
    }

    fn offsets(reorder: &mut ReorderBuffer) -> Vec<i32> {
        std::iter::from_fn(|| reorder.pop()).map(|unit| unit.picture.display_offset).collect()
    }

    #[test]
    fn a_run_is_released_with_its_last_picture_once_the_step_is_known() {
        let released = push_all(&mut ReorderBuffer::default(), 2, &[0, 8, 4, 2, 6, 14, 10, 12, 16]);
        let none = Vec::new;
        assert_eq!(
            released,
            [none(), none(), vec![0], none(), vec![3, 0, -2, -1], none(), none(), vec![2, -1, -1], vec![0]]
        );
    }

    #[test]
    fn an_offset_is_foreseen_once_the_step_is_known_and_until_that_fails() {
        let counts = [0, 4, 2, 8, 6, 16, 12, 10, 14, 0, 6, 2, 4, 0, -2, 4, 2, 8, 6];
        let (mut reorder, mut foreseen, mut shown) = (ReorderBuffer::default(), Vec::new(), Vec::new());
        for (count, mut unit) in counts.into_iter().zip(testing::units(counts.len())) {
            let mut coded = coded(count, 2);
            let offset = reorder.likely_offset(&coded);
            (unit.was_foreseen, coded.picture.display_offset) = (offset.is_some(), offset.unwrap_or(0));
            reorder.push(unit, coded).unwrap();
            foreseen.push(offset);
            shown.extend(offsets(&mut reorder));
        }
        assert_eq!(foreseen[..4], [None; 4]);
        assert_eq!(foreseen[5..13], shown[5..13].iter().copied().map(Some).collect::<Vec<_>>());
        assert_eq!((foreseen[13], shown[13], foreseen[18]), (Some(0), 1, None));
    }

    #[test]
    fn counts_in_steps_of_one_are_not_taken_for_steps_of_two() {
        assert_eq!(push_all(&mut ReorderBuffer::default(), 1, &[0, 2, 1, 4, 3]).concat(), [0, 1, -1, 1, -1]);
    }

    #[test]
    fn a_lost_picture_takes_the_place_that_the_others_leave() {
        let whole = [0, 6, 2, 4, 12, 8, 10, 18, 14, 16, 20, 0];
        for lost in 4..11 {
            let mut counts = whole;
            counts[lost] = LOST;
            assert_eq!(
                push_all(&mut ReorderBuffer::default(), 1, &counts).concat(),
                [0, 2, -1, -1, 2, -1, -1, 2, -1, -1, 0]
            );
        }
    }

    #[test]
    fn pictures_may_lead_an_idr() {
        assert_eq!(push_all(&mut ReorderBuffer::default(), 1, &[0, -4, -2, 6, 2, 4]).concat(), [2, -1, -1, 2, -1, -1]);
    }

    /// The counts that are missing at a cut, and the offsets once stand-ins have come for them.
    fn cut(reorder: &mut ReorderBuffer) -> (Vec<i64>, Vec<i32>) {
        let missing = reorder.missing();
        reorder.cut(testing::units(missing.len()));
        (missing, offsets(reorder))
    }

    #[test]
    fn a_cut_fills_the_holes_in_the_last_run() {
        let mut reorder = ReorderBuffer::default();
        assert_eq!(push_all(&mut reorder, 1, &[0, 6, 2, 4, 12, 8]).concat(), [0, 2, -1, -1]);
        assert_eq!(cut(&mut reorder), (vec![10], vec![2, -1, -1]));

        push_all(&mut reorder, 2, &[0, 8, 4, 2, 6, 16, 12]);
        assert_eq!(cut(&mut reorder), (vec![10, 14], vec![3, 0, -2, -1]));

        push_all(&mut reorder, 1, &[0, 6, 2, 4, 12, LOST]);
        assert_eq!(cut(&mut reorder), (vec![10], vec![2, -1, -1]));
    }

    #[test]
    fn a_fresh_idr_is_taken_to_have_as_many_leading_pictures_as_the_last() {
        let mut reorder = ReorderBuffer::default();
        push_all(&mut reorder, 2, &[0, 4, 2, 6, 0]);
        assert_eq!(cut(&mut reorder), (vec![], vec![0]));

        push_all(&mut reorder, 2, &[0, -4, -2, 0]);
        assert_eq!(cut(&mut reorder), (vec![-4, -2], vec![2, -1, -1]));
    }
}
