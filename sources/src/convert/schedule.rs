//! Gives each picture of a segment its frame, and pads the frames that have none.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_klv::{Picture, PictureFormat, PicturePadding, Rate, TimecodeSource, Unit};

use super::frame::StatedTimecode;
use super::frame_clock::FrameClock;
use super::pictures::{Run, RunBuilder, Showing};
use super::rate::choose_rate;
use super::time_base::SECOND;
use crate::packet::Time;
use crate::picture::FramedPicture;

/// Pictures that have no times show no rate. After this many, the stated one is taken.
const MAX_WAITING_PICTURES: usize = 256;

/// One frame of the segment.
pub(super) struct Slot {
    /// The sender's time at which its sound starts.
    pub start: Time,
    pub arrival: SystemTime,
    /// What is stored here; `None` in a program without pictures.
    pub picture: Option<SlotPicture>,
    pub timecode: Option<StatedTimecode>,
}

pub(super) struct SlotPicture {
    pub data: Bytes,
    pub properties: Picture,
    pub is_damaged: bool,
    pub is_padding: bool,
}

/// What the schedule needs to know to tell a gap in the pictures from a step of the clock.
#[derive(Clone, Copy)]
pub(super) struct GapEvidence<'a> {
    pub max_gap: Time,
    pub is_real_time: bool,
    /// Whether there is sound at this time.
    pub has_sound_at: &'a dyn Fn(Time) -> bool,
}

pub(super) struct Schedule {
    runs: RunBuilder,
    /// What the bitstream said when the segment began.
    pub bitstream_rate: Option<Rate>,
    stated_rate: Option<Rate>,
    /// Once it is chosen.
    pub rate: Option<Rate>,
    is_rate_set: bool,
    waiting: VecDeque<Run>,
    clock: Option<FrameClock>,
    padding: PicturePadding,
    last_timecode: Option<StatedTimecode>,
    last_arrival: Option<SystemTime>,
}

impl Schedule {
    /// `set_rate` is the operator's, which nothing overrules.
    pub(super) fn new(
        first: &FramedPicture,
        container_rate: Option<Rate>,
        set_rate: Option<Rate>,
    ) -> Option<Schedule> {
        Some(Schedule {
            runs: RunBuilder::new(first.format.clone()?)?,
            bitstream_rate: first.rate,
            stated_rate: first.rate.or(container_rate),
            rate: set_rate,
            is_rate_set: set_rate.is_some(),
            waiting: VecDeque::new(),
            clock: None,
            padding: PicturePadding::default(),
            last_timecode: None,
            last_arrival: None,
        })
    }

    pub(super) fn format(&self) -> &Arc<PictureFormat> {
        &self.runs.format
    }

    pub(super) fn is_key(&self, picture: &FramedPicture) -> bool {
        self.runs.is_key(picture)
    }

    /// Whether pictures have come to be much faster than the rate.
    pub(super) fn is_outrun(&self) -> bool {
        !self.is_rate_set && self.clock.as_ref().is_some_and(|clock| clock.is_outrun)
    }

    pub(super) fn push(&mut self, picture: &FramedPicture, time: Option<Time>) {
        self.runs.push(picture, time);
    }

    /// Adds the slots that are certain, in whole runs; with `is_final`, all.
    pub(super) fn advance(
        &mut self,
        evidence: GapEvidence<'_>,
        is_final: bool,
        slots: &mut VecDeque<Slot>,
    ) {
        if is_final {
            self.runs.flush();
        }
        while let Some(run) = self.runs.pop() {
            self.waiting.push_back(run);
        }
        let Some(mut clock) = self.clock.take().or_else(|| self.start_clock(is_final)) else {
            return;
        };
        while let Some(run) = self.waiting.pop_front() {
            let following = self.waiting.front().map(|next| next.showings[0]);
            if following.is_none() && !is_final && ends_off_the_clock(&run, &clock) {
                self.waiting.push_front(run);
                break;
            }
            let frames = self.frames_for(&run, following, evidence, &mut clock);
            self.store(run, frames, clock.period(), slots);
        }
        self.clock = Some(clock);
    }

    fn start_clock(&mut self, is_final: bool) -> Option<FrameClock> {
        let first = self.waiting.front()?;
        let times = frame_times(self.waiting.iter().flat_map(|run| &run.showings));
        let pictures: usize = self.waiting.iter().map(|run| run.units.len()).sum();
        let is_final = is_final || pictures >= MAX_WAITING_PICTURES;
        let rate = self
            .rate
            .or_else(|| choose_rate(self.stated_rate, &times, is_final))?;
        self.rate = Some(rate);
        let untimed = first.showings.iter().take_while(|at| at.time.is_none());
        let lead = rate.duration_of(untimed.count() as i64).as_nanos() as Time;
        Some(FrameClock::new(rate, times.first().unwrap_or(&0) - lead))
    }

    /// The frames that a run takes, in display order: where each starts, and what it shows.
    fn frames_for(
        &mut self,
        run: &Run,
        after_run: Option<Showing>,
        evidence: GapEvidence<'_>,
        clock: &mut FrameClock,
    ) -> Vec<(Time, Option<Showing>)> {
        let mut frames = Vec::with_capacity(run.showings.len());
        for (index, &showing) in run.showings.iter().enumerate() {
            let last_timecode = std::mem::replace(&mut self.last_timecode, showing.timecode);
            let Some(time) = showing.time else {
                frames.push((clock.tick(), Some(showing)));
                continue;
            };
            let following = run.showings.get(index + 1).or(after_run.as_ref());
            let error = clock.lasting_error(time, following.and_then(|next| next.time));
            let missing = clock.frames_missing(error);
            let is_gap = missing > 0
                && !self.counts_on(last_timecode, showing.timecode)
                && self.is_gap(run, time, error, evidence);
            if is_gap {
                frames.extend((0..missing).map(|_| (clock.tick(), None)));
            } else if error.abs() > clock.period() / 2 {
                clock.step(error);
            }
            frames.push((clock.tick_for(time), Some(showing)));
        }
        frames
    }

    /// Whether the timecode says that no frame lies between two pictures.
    fn counts_on(&self, last: Option<StatedTimecode>, next: Option<StatedTimecode>) -> bool {
        let (Some(last), Some(next), Some(rate)) = (last, next, self.rate) else {
            return false;
        };
        let base = rate.rounded() as u16;
        // At higher rates a label may stand for two frames.
        next.source == TimecodeSource::Sei
            && base <= 30
            && next.label.at_base(base, 1) == last.label.at_base(base, 1).plus(1)
    }

    /// Whether time really passed without pictures, for `length` before the one at `time`.
    fn is_gap(&self, run: &Run, time: Time, length: Time, evidence: GapEvidence<'_>) -> bool {
        // Padding needs a picture before it to be modelled on.
        let Some(last_arrival) = self.last_arrival else {
            return false;
        };
        if length > evidence.max_gap {
            return false;
        }
        if length <= SECOND || run.follows_loss || !evidence.is_real_time {
            return true;
        }
        let arrival = run.units.iter().map(|unit| unit.arrival).max();
        let half = Duration::from_nanos(length as u64 / 2);
        arrival > Some(last_arrival + half) || (evidence.has_sound_at)(time - length / 2)
    }

    /// Padding is stored where it is shown, and the run's pictures take the other places.
    fn store(
        &mut self,
        run: Run,
        frames: Vec<(Time, Option<Showing>)>,
        period: Time,
        slots: &mut VecDeque<Slot>,
    ) {
        let places: Vec<usize> = (0..frames.len())
            .filter(|&place| frames[place].1.is_some())
            .collect();
        let first_arrival = run.units[0].arrival;
        let mut units = run.units.into_iter().enumerate();
        for (place, (start, showing)) in frames.into_iter().enumerate() {
            let own = showing.and_then(|_| units.next());
            let (picture, arrival) = match own {
                Some((stored, mut unit)) => {
                    self.padding.note(&unit);
                    let shown = stored.saturating_add_signed(unit.picture.display_offset as isize);
                    let shown_at = places.get(shown).copied().unwrap_or(place);
                    unit.picture.display_offset = shown_at as i32 - place as i32;
                    (own_picture(&unit), unit.arrival)
                }
                None => {
                    let last = self.last_arrival.unwrap_or(first_arrival);
                    let due = last + Duration::from_nanos(period as u64);
                    (self.padding_picture(), due.min(first_arrival.max(last)))
                }
            };
            self.last_arrival = Some(arrival);
            slots.push_back(Slot {
                start,
                arrival,
                picture,
                timecode: showing.and_then(|showing| showing.timecode),
            });
        }
    }

    fn padding_picture(&self) -> Option<SlotPicture> {
        let (data, properties) = self.padding.next_picture()?;
        Some(SlotPicture {
            data,
            properties,
            is_damaged: true,
            is_padding: true,
        })
    }
}

/// The times of frames in display order. A transport stream need stamp only one in 0.7 s, so those
/// between two stamps are spread evenly.
fn frame_times<'a>(showings: impl Iterator<Item = &'a Showing>) -> Vec<Time> {
    let mut times: Vec<Time> = Vec::new();
    let mut frames = 0;
    for showing in showings {
        frames += 1;
        let Some(time) = showing.time else { continue };
        if let Some(&last) = times.last() {
            times.extend((1..frames).map(|frame| last + (time - last) / frames * frame));
        }
        times.push(time);
        frames = 0;
    }
    times.sort_unstable();
    times
}

fn own_picture(unit: &Unit) -> Option<SlotPicture> {
    Some(SlotPicture {
        data: unit.elements.first()?.value.clone(),
        properties: unit.picture,
        is_damaged: unit.is_damaged,
        is_padding: unit.conversion.is_some_and(|made| made.is_picture_filled),
    })
}

/// Whether only the next picture can show if the run's last is merely late or early.
fn ends_off_the_clock(run: &Run, clock: &FrameClock) -> bool {
    let last = run.showings.len() - 1;
    let time = run.showings[last].time;
    time.is_some_and(|time| clock.error(time, last).abs() > clock.period() * 2 / 5)
}
