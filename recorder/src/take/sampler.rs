//! Puts a tracker's samples into frames: the camera's, or without one, frames of its own.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::SignedDuration;
use mxf_klv::{
    AncPacket, Conversion, DataTrack, Ending, Event, Header, LiveFlags, Rate, Timecode,
    TrackerSample, Unit,
};

use crate::local_time::local_time;

const FREE_RUN_RATE: u16 = 25;
/// A camera that sends nothing for this long is between takes, and is not merely held up.
const MAX_PAUSE: Duration = Duration::from_secs(2);
const MAX_SAMPLE_BYTES: usize = 64 << 20;
/// What holding a sample costs beyond its bytes.
const SAMPLE_OVERHEAD: usize = 64;
/// Time for a sample that has reached the box to reach us. A later one goes into the next frame.
const DELIVERY_MARGIN: Duration = Duration::from_millis(10);
/// A frame's time is that of the frame before plus a period, unless it came sooner, since the
/// network only ever delays. If it comes this much later, the camera has paused.
const MAX_JITTER: Duration = Duration::from_millis(500);
/// The camera's clock may be slower than ours by one part in this many.
const DRIFT_DIVISOR: u32 = 500;

#[derive(Clone, Copy)]
struct SampleFrame {
    /// Whether it was made from the clock, and not from a camera's frame.
    is_free_running: bool,
    follows_jam: bool,
    /// The camera's, of which only what it says of the timecode holds here.
    conversion: Option<Conversion>,
    timecode: Timecode,
    rate: Rate,
    /// When its samples begin to arrive.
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
        while self.bytes > MAX_SAMPLE_BYTES {
            self.pop_sample_if(|_| true);
        }
    }

    /// From now on frames come from another camera, whose latest units are `held`.
    pub(super) fn change_camera(&mut self, held: &[Arc<Unit>]) {
        let covered_until = self
            .last_frame
            .map(|last| last.begins + last.rate.duration_of(1) / 2);
        let is_uncovered = |unit: &Arc<Unit>| Some(self.arrival_of(unit)) > covered_until;
        let first = held.iter().position(is_uncovered).unwrap_or(held.len());
        for unit in &held[first..] {
            self.add_camera_frame(unit);
        }
    }

    /// When the samples of `unit` begin to arrive.
    fn arrival_of(&self, unit: &Unit) -> SystemTime {
        let shift = self.delay.unsigned_abs();
        let shifted = if self.delay.is_negative() {
            unit.arrival.checked_add(shift)
        } else {
            unit.arrival.checked_sub(shift)
        };
        shifted.unwrap_or(unit.arrival)
    }

    /// Whether the frame of one of the latest units was made from the clock.
    pub(super) fn is_free_running_at(&self, unit: &Unit) -> bool {
        Some(unit.arrival) > self.last_camera_unit
    }

    /// Adds a frame for one of the camera's units.
    pub(super) fn add_camera_frame(&mut self, unit: &Unit) {
        let timecode = unit.timecode;
        let rate = unit.header.format().rate;
        let arrived = self.arrival_of(unit);
        let mut begins = arrived;
        let mut is_after_break = false;
        if let Some(last) = self.last_frame
            && !last.is_free_running
        {
            let comes_next =
                last.rate == rate && (unit.follows_jam || last.timecode.plus(1) == timecode);
            let due = last.ends() + rate.duration_of(1) / DRIFT_DIVISOR;
            if comes_next && due + MAX_JITTER > arrived {
                begins = due.min(arrived);
            }
            is_after_break = last.ends() + MAX_PAUSE < arrived;
        }
        self.add_frame(SampleFrame {
            is_free_running: false,
            follows_jam: unit.follows_jam,
            conversion: unit.conversion.map(timecode_part),
            timecode,
            rate,
            begins,
            is_after_break,
        });
    }

    /// Makes frames by the clock for the samples that no frame covers, with the time of day as
    /// their timecode.
    pub(super) fn run_free(&mut self, max_gap: Duration) {
        let Some(rate) = Rate::new(FREE_RUN_RATE.into(), 1) else {
            return;
        };
        while let Some(arrival) = self.first_uncovered() {
            let frame = match self.last_frame {
                Some(last) if last.is_free_running && arrival < last.ends() + max_gap => {
                    SampleFrame {
                        timecode: last.timecode.plus(1),
                        begins: last.ends(),
                        ..last
                    }
                }
                _ => SampleFrame {
                    is_free_running: true,
                    follows_jam: false,
                    conversion: None,
                    timecode: time_of_day(arrival),
                    rate,
                    begins: arrival,
                    is_after_break: false,
                },
            };
            self.add_frame(frame);
        }
    }

    /// The units of the frames that are over at `now`, or of all frames if `now` is `None`.
    pub(super) fn take_events(&mut self, now: Option<SystemTime>, max_gap: Duration) -> Vec<Event> {
        let mut events = Vec::new();
        let is_over =
            |frame: &mut SampleFrame| now.is_none_or(|now| now >= frame.ends() + DELIVERY_MARGIN);
        while let Some(frame) = self.frames.pop_front_if(is_over) {
            if frame.is_after_break {
                // What came while the camera sent nothing belongs to no take.
                self.drop_samples_before(frame.begins);
            }
            let has_sample = self
                .samples
                .front()
                .is_some_and(|first| first.arrival < frame.ends());
            let has_begun = self.header.is_some() || has_sample;
            let is_sending = self
                .last_sample
                .is_some_and(|last| last + max_gap > frame.begins);
            if has_begun
                && is_sending
                && let Some(unit) = self.make_unit(frame)
            {
                events.push(Event::Unit(unit));
            }
        }
        let is_silent = now
            .zip(self.last_sample)
            .is_none_or(|(now, last)| last + max_gap <= now);
        if is_silent && self.header.is_some() {
            self.header = None;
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
        if self.frames.is_empty() {
            self.drop_samples_before(time);
        }
    }

    fn drop_samples_before(&mut self, time: SystemTime) {
        let is_earlier = |sample: &mut TrackerSample| sample.arrival < time;
        while self.pop_sample_if(is_earlier).is_some() {}
    }

    /// When the first sample arrived that no frame covers.
    fn first_uncovered(&self) -> Option<SystemTime> {
        let covered_until = self.last_frame.map(|last| last.ends());
        let index = self
            .samples
            .partition_point(|sample| Some(sample.arrival) < covered_until);
        Some(self.samples.get(index)?.arrival)
    }

    fn add_frame(&mut self, frame: SampleFrame) {
        self.last_frame = Some(frame);
        self.frames.push_back(frame);
    }

    fn pop_sample_if(
        &mut self,
        is_wanted: impl FnOnce(&mut TrackerSample) -> bool,
    ) -> Option<TrackerSample> {
        let sample = self.samples.pop_front_if(is_wanted)?;
        self.bytes -= sample.bytes.len() + SAMPLE_OVERHEAD;
        Some(sample)
    }

    /// Makes a new header unless the one in use suits `frame`.
    fn update_header(&mut self, frame: SampleFrame) {
        let SampleFrame { timecode, rate, .. } = frame;
        if let Some(header) = &self.header
            && header.format().rate == rate
            && header.start().counted_as(timecode) == header.start()
        {
            return;
        }
        let flags = LiveFlags {
            primary: Some(false),
            generation: Some(0),
            ..LiveFlags::default()
        };
        let tracks = [DataTrack::anc(&self.name)];
        self.header = Header::for_data(&tracks, rate, timecode, Some(flags)).map(Arc::new);
    }

    fn make_unit(&mut self, frame: SampleFrame) -> Option<Arc<Unit>> {
        self.update_header(frame);
        let mut packets = Vec::new();
        while let Some(sample) = self.pop_sample_if(|sample| {
            let has_room = packets.len() + sample.packet_count() <= u16::MAX.into();
            sample.arrival < frame.ends() && has_room
        }) {
            packets.extend(sample.to_packets());
        }
        if !frame.is_free_running {
            self.last_camera_unit = self.last_camera_unit.max(Some(frame.begins));
        }
        let header = self.header.clone()?;
        let elements = vec![AncPacket::element(&packets)];
        let mut unit = Unit::new(header, frame.timecode, elements, frame.begins);
        unit.follows_jam = frame.follows_jam;
        unit.conversion = frame.conversion;
        Some(Arc::new(unit))
    }
}

fn timecode_part(conversion: Conversion) -> Conversion {
    let mut part = Conversion::default();
    part.timecode_source = conversion.timecode_source;
    part.timecode_stands = conversion.timecode_stands;
    part
}

fn time_of_day(time: SystemTime) -> Timecode {
    let local = local_time(time);
    let hours = local.hour() as u16;
    let minutes = local.minute() as u16;
    let seconds = local.second() as u16;
    let frames = local.millisecond() as u16 * FREE_RUN_RATE / 1000;
    Timecode::new(0, FREE_RUN_RATE, false).with_label([hours, minutes, seconds, frames])
}
