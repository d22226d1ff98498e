//! Puts a tracker's samples into frames: the camera's, or without one, frames of its own.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::SignedDuration;
use mxf_klv::{AncPacket, DataTrack, Ending, Event, Header, LiveFlags, Rate, Timecode, TrackerSample, Unit};

use crate::local_time::local_time;

const OWN_RATE: u16 = 25;
/// A camera that sends nothing for this long is between takes, and is not merely held up.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const HELD_BYTES: usize = 64 << 20;
/// What holding a sample costs beyond its bytes.
const SAMPLE_OVERHEAD: usize = 64;
/// Time for a sample that has reached the box to reach us. A later one goes into the next frame.
const MARGIN: Duration = Duration::from_millis(10);
/// A frame's time is that of the frame before plus a period, unless it came sooner, since the network only ever
/// delays. If it comes this much later, the camera has paused.
const LONGEST_JITTER: Duration = Duration::from_millis(500);
/// The camera's clock may be slower than ours by one part in this many.
const DRIFT_DIVISOR: u32 = 500;

#[derive(Clone, Copy)]
struct SampleFrame {
    /// Whether the clock gave it, and no camera.
    is_own: bool,
    follows_jam: bool,
    timecode: Timecode,
    rate: Rate,
    /// When it began, by the tracker's arrivals.
    begins: SystemTime,
    is_after_break: bool,
}

impl SampleFrame {
    fn ends(&self) -> SystemTime {
        self.begins + self.rate.duration_of(1)
    }
}

pub(super) struct Sampler {
    name: String,
    delay: SignedDuration,
    samples: VecDeque<TrackerSample>,
    bytes: usize,
    pub last_sample: Option<SystemTime>,
    frames: VecDeque<SampleFrame>,
    last_frame: Option<SampleFrame>,
    /// When the last frame of a camera's that became a unit began.
    last_camera_unit: Option<SystemTime>,
    /// The header of the segment that is open.
    header: Option<Arc<Header>>,
}

impl Sampler {
    pub(super) fn new(name: &str, delay: SignedDuration) -> Sampler {
        Sampler {
            name: name.into(),
            delay,
            samples: VecDeque::new(),
            bytes: 0,
            last_sample: None,
            frames: VecDeque::new(),
            last_frame: None,
            last_camera_unit: None,
            header: None,
        }
    }

    pub(super) fn push(&mut self, sample: TrackerSample) {
        self.bytes += sample.bytes.len() + SAMPLE_OVERHEAD;
        self.last_sample = Some(sample.arrival);
        self.samples.push_back(sample);
        while self.bytes > HELD_BYTES {
            self.take_sample(|_| true);
        }
    }

    /// From now on frames come from another camera, whose latest units are `held`.
    pub(super) fn change_camera(&mut self, held: &[Arc<Unit>]) {
        let covered = self.last_frame.map(|last| last.begins + last.rate.duration_of(1) / 2);
        let first = held.iter().position(|unit| Some(self.arrival_of(unit)) > covered);
        held[first.unwrap_or(held.len())..].iter().for_each(|unit| self.frame(unit));
    }

    /// When the samples of `unit` begin to arrive.
    fn arrival_of(&self, unit: &Unit) -> SystemTime {
        let shift = self.delay.unsigned_abs();
        let shifted =
            if self.delay.is_negative() { unit.arrival.checked_add(shift) } else { unit.arrival.checked_sub(shift) };
        shifted.unwrap_or(unit.arrival)
    }

    /// Whether one of its latest units has a frame that the clock gave, and no camera.
    pub(super) fn has_own_frame(&self, unit: &Unit) -> bool {
        Some(unit.arrival) > self.last_camera_unit
    }

    /// Notes a frame of the camera's.
    pub(super) fn frame(&mut self, unit: &Unit) {
        let (timecode, rate, arrived) = (unit.timecode, unit.header.format().rate, self.arrival_of(unit));
        let comes_next =
            |last: &SampleFrame| last.rate == rate && (unit.follows_jam || last.timecode.plus(1) == timecode);
        let before = self.last_frame.filter(|last| !last.is_own && comes_next(last));
        let due = before.map(|last| last.ends() + rate.duration_of(1) / DRIFT_DIVISOR);
        let due = due.filter(|&due| due + LONGEST_JITTER > arrived);
        let begins = due.map_or(arrived, |due| due.min(arrived));
        let is_after_break = self.last_frame.is_some_and(|last| !last.is_own && last.ends() + LONGEST_PAUSE < arrived);
        self.add_frame(SampleFrame {
            is_own: false,
            follows_jam: unit.follows_jam,
            timecode,
            rate,
            begins,
            is_after_break,
        });
    }

    /// Makes frames by the clock for the samples that no frame covers, with the time of day as their timecode.
    pub(super) fn run_free(&mut self, max_gap: Duration) {
        let Some(rate) = Rate::new(OWN_RATE.into(), 1) else {
            return;
        };
        while let Some(arrival) = self.first_uncovered() {
            let frame = match self.last_frame.filter(|last| last.is_own && arrival < last.ends() + max_gap) {
                Some(last) => SampleFrame { timecode: last.timecode.plus(1), begins: last.ends(), ..last },
                None => SampleFrame {
                    is_own: true,
                    follows_jam: false,
                    timecode: time_of_day(arrival),
                    rate,
                    begins: arrival,
                    is_after_break: false,
                },
            };
            self.add_frame(frame);
        }
    }

    /// The units of the frames that are over at `now`; of all if it is `None`.
    pub(super) fn take(&mut self, now: Option<SystemTime>, max_gap: Duration) -> Vec<Event> {
        let mut events = Vec::new();
        while let Some(frame) = self.frames.pop_front_if(|frame| now.is_none_or(|now| now >= frame.ends() + MARGIN)) {
            // What came while the camera sent nothing belongs to no take.
            while frame.is_after_break && self.take_sample(|sample| sample.arrival < frame.begins).is_some() {}
            let has_begun =
                self.header.is_some() || self.samples.front().is_some_and(|first| first.arrival < frame.ends());
            if has_begun && self.last_sample.is_some_and(|last| last + max_gap > frame.begins) {
                events.extend(self.unit(frame).map(Event::Unit));
            }
        }
        let is_silent = now.zip(self.last_sample).is_none_or(|(now, last)| last + max_gap <= now);
        if is_silent && self.header.take().is_some() {
            events.push(Event::End(Ending::Footer(None)));
        }
        events
    }

    /// Whether frames that it has been shown are yet to become units.
    pub(super) fn is_behind(&self) -> bool {
        self.header.is_some() && !self.frames.is_empty()
    }

    /// Drops the samples from before `time`, which no frame will come for.
    pub(super) fn forget(&mut self, time: SystemTime) {
        while self.frames.is_empty() && self.take_sample(|sample| sample.arrival < time).is_some() {}
    }

    fn first_uncovered(&self) -> Option<SystemTime> {
        let covered = self.last_frame.map(|last| last.ends());
        self.samples
            .get(self.samples.partition_point(|sample| Some(sample.arrival) < covered))
            .map(|sample| sample.arrival)
    }

    fn add_frame(&mut self, frame: SampleFrame) {
        self.last_frame = Some(frame);
        self.frames.push_back(frame);
    }

    fn take_sample(&mut self, wanted: impl FnOnce(&mut TrackerSample) -> bool) -> Option<TrackerSample> {
        self.samples.pop_front_if(wanted).inspect(|sample| self.bytes -= sample.bytes.len() + SAMPLE_OVERHEAD)
    }

    fn unit(&mut self, frame: SampleFrame) -> Option<Arc<Unit>> {
        let SampleFrame { timecode, rate, .. } = frame;
        let fits = |header: &Arc<Header>| {
            header.format().rate == rate && header.start().counted_as(timecode) == header.start()
        };
        let flags = LiveFlags { primary: Some(false), generation: Some(0), ..LiveFlags::default() };
        let new = || Header::for_data(&[DataTrack::anc(&self.name)], rate, timecode, Some(flags)).map(Arc::new);
        self.header = self.header.take().filter(fits).or_else(new);
        let mut packets = Vec::new();
        while let Some(sample) = self.take_sample(|sample| {
            sample.arrival < frame.ends() && packets.len() + sample.packet_count() <= u16::MAX.into()
        }) {
            packets.extend(sample.to_packets());
        }
        if !frame.is_own {
            self.last_camera_unit = self.last_camera_unit.max(Some(frame.begins));
        }
        let mut unit = Unit::new(self.header.clone()?, timecode, vec![AncPacket::element(&packets)], frame.begins);
        unit.follows_jam = frame.follows_jam;
        Some(Arc::new(unit))
    }
}

fn time_of_day(time: SystemTime) -> Timecode {
    let local = local_time(time);
    let [hours, minutes, seconds] = [local.hour(), local.minute(), local.second()].map(|field| field as u16);
    Timecode::new(0, OWN_RATE, false).with_label([
        hours,
        minutes,
        seconds,
        local.millisecond() as u16 * OWN_RATE / 1000,
    ])
}
