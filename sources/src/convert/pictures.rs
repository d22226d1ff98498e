//! Gathers a segment's pictures into runs, each of which is shown where it is stored, in some order.

use std::collections::VecDeque;
use std::sync::Arc;

use mxf_klv::{
    Decodability, DisplayOrder, EssenceTrack, Header, Klv, PictureFormat, Rate, Timecode,
    TimecodeSource, Ul, Unit,
};

use super::frame::StatedTimecode;
use super::rate::FALLBACK_RATE;
use crate::packet::Time;
use crate::picture::{FramedPicture, PictureTimecode};

/// An encoder that refreshes gradually has no key frames. After this many pictures without one,
/// decoding is taken to start at parameter sets.
const PICTURES_WITHOUT_KEY: u32 = 300;

/// What is known of the frame at one place in display order.
#[derive(Clone, Copy, Default)]
pub(super) struct Showing {
    pub time: Option<Time>,
    pub timecode: Option<StatedTimecode>,
}

#[derive(Default)]
pub(super) struct Run {
    /// As stored. Each unit holds only its picture.
    pub units: Vec<Unit>,
    /// In display order.
    pub showings: Vec<Showing>,
    pub follows_loss: bool,
}

pub(super) struct RunBuilder {
    pub format: Arc<PictureFormat>,
    header: Arc<Header>,
    key: Ul,
    order: DisplayOrder,
    /// For each unit that `order` holds, but for the stand-ins that it adds at the end.
    waiting: VecDeque<(Showing, bool)>,
    open: Run,
    has_started: bool,
    pictures_passed: u32,
}

impl RunBuilder {
    pub(super) fn new(format: Arc<PictureFormat>) -> Option<RunBuilder> {
        let track = EssenceTrack::Picture(PictureFormat::clone(&format));
        let (header, keys) = Header::for_essence(&[track], Rate::new(FALLBACK_RATE, 1)?)?;
        Some(RunBuilder {
            format,
            header: Arc::new(header),
            key: *keys.first()?,
            order: DisplayOrder::default(),
            waiting: VecDeque::new(),
            open: Run::default(),
            has_started: false,
            pictures_passed: 0,
        })
    }

    /// Whether decoding could start at `picture`.
    pub(super) fn is_key(&self, picture: &FramedPicture) -> bool {
        let mut order = DisplayOrder::default();
        order.push(self.unit_of(picture));
        order.finish();
        order.pop().is_some_and(|unit| unit.picture.is_key())
    }

    pub(super) fn push(&mut self, picture: &FramedPicture, time: Option<Time>) {
        if picture.follows_loss {
            self.order.note_loss();
        }
        let timecode = picture.timecode.map(|timecode| match timecode {
            PictureTimecode::Sei(label) => StatedTimecode {
                source: TimecodeSource::Sei,
                label,
                frames_before: 0,
            },
            PictureTimecode::GopHeader(label, frames_before) => StatedTimecode {
                source: TimecodeSource::GopHeader,
                label,
                frames_before,
            },
        });
        let showing = Showing { time, timecode };
        self.waiting.push_back((showing, picture.follows_loss));
        self.order.push(self.unit_of(picture));
    }

    /// No more pictures will come.
    pub(super) fn flush(&mut self) {
        self.order.finish();
    }

    /// The next whole run. Those before the first key frame cannot be decoded, and are left out.
    pub(super) fn pop(&mut self) -> Option<Run> {
        loop {
            let unit = self.order.pop()?;
            let (showing, follows_loss) = self.waiting.pop_front().unwrap_or_default();
            let is_last = unit.picture.completes_order;
            self.open.units.push(unit);
            self.open.showings.push(showing);
            self.open.follows_loss |= follows_loss;
            if !is_last {
                continue;
            }
            let mut run = std::mem::take(&mut self.open);
            self.has_started = self.has_started || self.may_start_at(&run.units[0]);
            if self.has_started {
                run.put_showings_in_order();
                return Some(run);
            }
            self.pictures_passed = self.pictures_passed.saturating_add(run.units.len() as u32);
        }
    }

    fn may_start_at(&self, unit: &Unit) -> bool {
        unit.picture.is_key()
            || (self.pictures_passed >= PICTURES_WITHOUT_KEY
                && Decodability::default().undecodable(unit).is_none())
    }

    fn unit_of(&self, picture: &FramedPicture) -> Unit {
        let elements = vec![Klv::new(self.key, picture.data.clone())];
        let timecode = Timecode::new(0, 1, false);
        let mut unit = Unit::new(self.header.clone(), timecode, elements, picture.arrival);
        unit.is_damaged = picture.is_damaged;
        unit
    }
}

impl Run {
    /// The bitstream decides the order. Some muxers stamp pictures in stored order, and such times
    /// are given out again in display order.
    fn put_showings_in_order(&mut self) {
        let times: Vec<Time> = self.times().collect();
        let as_stored = std::mem::take(&mut self.showings);
        self.showings = vec![Showing::default(); as_stored.len()];
        for (stored, (unit, showing)) in self.units.iter().zip(as_stored).enumerate() {
            let shown = stored.saturating_add_signed(unit.picture.display_offset as isize);
            if let Some(place) = self.showings.get_mut(shown) {
                *place = showing;
            }
        }
        if !times.is_sorted() {
            return;
        }
        let timed = self.showings.iter_mut().filter_map(|at| at.time.as_mut());
        for (time, sorted) in timed.zip(times) {
            *time = sorted;
        }
    }

    pub(super) fn times(&self) -> impl Iterator<Item = Time> {
        self.showings.iter().filter_map(|showing| showing.time)
    }
}
