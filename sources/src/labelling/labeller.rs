//! Decides each frame's timecode and interest, and labels units with them a run at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use mxf_klv::{AncPacket, Event, Header, Rate, Timecode, TimecodeSource, Unit};

use super::clock::TimeOfDay;
use super::follower::{FIRST_LOOK, Outlook, TimecodeFollower, TimecodeState};
use super::headers::{HeaderCache, HeaderChanges};
use super::readings::Readings;
use super::take_name::TakeName;
use crate::anc::CameraStatus;
use crate::convert::StatedTimecode;
use crate::event::SourceEvent;
use crate::options::SourceOptions;
use crate::settings::{TimecodeChoice, TriggerChoice};

/// After this many seconds without what the settings ask for, the operator is told.
const PATIENCE_SECONDS: i64 = 3;
/// Sony's flag rises some 0.7 s before the clip starts.
const FLAG_LEAD_LABELS: usize = 30;

/// A unit, and what the camera said of the frame that is shown at its place.
struct HeldFrame {
    unit: Unit,
    is_recording: Option<bool>,
    clip_name: Option<Arc<str>>,
}

struct DecidedFrame {
    unit: Unit,
    timecode: Timecode,
    source: TimecodeSource,
    timecode_stands: bool,
    /// `None` if nothing says, frame by frame.
    interest: Option<bool>,
    clip_name: Option<Arc<str>>,
}

/// Labels units that follow on from one another. After a break, another takes its place.
pub(crate) struct Labeller {
    options: SourceOptions,
    rate: Rate,
    /// Whether the units have no timecode of their own.
    is_converted: bool,
    held: VecDeque<HeldFrame>,
    readings: Readings,
    follower: TimecodeFollower,
    clock: Option<TimeOfDay>,
    camera: CameraStatus,
    clip_name: Option<Arc<str>>,
    take_name: TakeName,
    /// Whether the last frame had a record flag raised, and its timecode if so.
    was_flagged: bool,
    take_timecode: Option<Timecode>,
    frames: i64,
    run: Vec<DecidedFrame>,
    headers: HeaderCache,
    last_header: Option<Arc<Header>>,
    last_timecode: Option<Timecode>,
    /// By how many frames the last unit's timecode was moved.
    pub(super) shift: i64,
}

pub(super) fn anc_packets(unit: &Unit) -> Vec<AncPacket> {
    unit.elements.iter().flat_map(AncPacket::all_in).collect()
}

impl Labeller {
    /// `first` is still to be pushed.
    pub(crate) fn new(first: &Unit, options: &SourceOptions) -> Labeller {
        let rate = first.header.format().rate;
        let ltc_channel = match options.timecode {
            TimecodeChoice::Ltc(channel) => Some(channel),
            _ => None,
        };
        Labeller {
            options: options.clone(),
            rate,
            is_converted: first.conversion.is_some(),
            held: VecDeque::new(),
            readings: Readings::new(rate, ltc_channel),
            follower: TimecodeFollower::default(),
            clock: None,
            camera: CameraStatus::default(),
            clip_name: None,
            take_name: TakeName::new(rate),
            was_flagged: false,
            take_timecode: None,
            frames: 0,
            run: Vec::new(),
            headers: HeaderCache::default(),
            last_header: None,
            last_timecode: None,
            shift: 0,
        }
    }

    pub(crate) fn push(
        &mut self,
        unit: Unit,
        stated: Option<StatedTimecode>,
        out: &mut VecDeque<SourceEvent>,
    ) {
        let packets = anc_packets(&unit);
        self.readings.push(&unit, &packets, stated);
        self.camera.push(&packets);
        if self.camera.clip_name() != self.clip_name.as_deref() {
            self.clip_name = self.camera.clip_name().map(Arc::from);
        }
        self.held.push_back(HeldFrame {
            unit,
            is_recording: self.camera.is_recording(),
            clip_name: self.clip_name.clone(),
        });
        self.advance(false, out);
    }

    pub(crate) fn holds_frames(&self) -> bool {
        !self.held.is_empty()
    }

    /// Gives all that is held.
    pub(crate) fn finish(&mut self, out: &mut VecDeque<SourceEvent>) {
        self.advance(true, out);
        self.give_run(out);
    }

    fn advance(&mut self, is_final: bool, out: &mut VecDeque<SourceEvent>) {
        while is_final || self.readings.settled() > 0 {
            let was_unsteady = self.follower.is_unsteady();
            let Some(frame) = self.decide(is_final) else {
                return;
            };
            let completes_run = frame.unit.picture.completes_order;
            self.run.push(frame);
            if completes_run {
                self.give_run(out);
            }
            self.frames += 1;
            let complaint = if self.follower.is_unsteady() && !was_unsteady {
                Some("the timecode keeps jumping, and is followed only where it is steady; is it at the picture's rate?".into())
            } else if self.frames == PATIENCE_SECONDS * i64::from(self.rate.rounded()) {
                self.what_is_missing()
            } else {
                None
            };
            if let Some(text) = complaint {
                let kind = "timecode source";
                out.push_back(SourceEvent::Warning { kind, text });
            }
        }
    }

    /// What the settings ask for, and the source does not have.
    fn what_is_missing(&self) -> Option<String> {
        let has_timecode = self.readings.source().is_some();
        let lacks_any = !has_timecode && self.is_converted;
        Some(match (self.options.timecode, self.options.trigger) {
            (_, TriggerChoice::Anc) if self.camera.is_recording().is_none() => {
                "no record flag has come in ancillary data, so no take will start".into()
            }
            (TimecodeChoice::Ltc(channel), _) if !has_timecode => {
                format!("there is no LTC on sound channel {channel}, so the clock's time is used")
            }
            (_, TriggerChoice::Timecode) if lacks_any => {
                "the stream has no timecode, so no take will start".into()
            }
            (TimecodeChoice::Stream, _) if lacks_any => {
                "the stream has no timecode, so the clock's time is used".into()
            }
            _ => return None,
        })
    }

    /// Takes the first frame held, if enough is known of it.
    fn decide(&mut self, is_final: bool) -> Option<DecidedFrame> {
        self.held.front()?;
        let outlook = Outlook {
            readings: &self.readings,
            is_final,
        };
        let is_flagged = self.interest(TimecodeState::Stopped) == Some(true);
        // A camera may raise its flag a little before its timecode runs, and lower it after.
        let mut counted = self.take_timecode.map(|last| last.plus(1));
        if is_flagged && !self.was_flagged && self.follower.stands() {
            counted = self.follower.counted_back(outlook, FLAG_LEAD_LABELS)?;
        }
        let state = match (self.follower.next(outlook)?, counted) {
            (TimecodeState::Stopped, Some(counted)) if is_flagged => {
                TimecodeState::Running(counted)
            }
            (state, _) => state,
        };
        self.was_flagged = is_flagged;
        self.take_timecode = match state {
            TimecodeState::Running(timecode) if is_flagged => Some(timecode),
            _ => None,
        };
        let interest = self.interest(state);
        let shown_name = self.held.front()?.clip_name.clone();
        let clip_name = self.take_name.next(shown_name, interest == Some(true));
        let time_of_day = self.time_of_day();
        self.readings.pop();
        let unit = self.held.pop_front()?.unit;
        let (timecode, source) = match (state, self.options.timecode, self.readings.source()) {
            _ if self.keeps_own_timecode() => (unit.timecode, TimecodeSource::Stream),
            (_, TimecodeChoice::Clock, _) | (TimecodeState::Stopped, ..) | (.., None) => {
                (time_of_day, TimecodeSource::Clock)
            }
            (TimecodeState::Running(timecode), _, Some(source)) => (timecode, source),
        };
        Some(DecidedFrame {
            unit,
            timecode,
            source,
            timecode_stands: state == TimecodeState::Stopped && self.follower.stands(),
            interest,
            clip_name,
        })
    }

    /// An MXF stream's header gives way to RP 188 only to show a timecode that stands.
    fn keeps_own_timecode(&self) -> bool {
        let asks_for_stream = matches!(
            self.options.timecode,
            TimecodeChoice::Auto | TimecodeChoice::Stream
        );
        let follows_anc =
            self.options.trigger == TriggerChoice::Timecode && self.readings.source().is_some();
        !self.is_converted && asks_for_stream && !follows_anc
    }

    fn interest(&self, state: TimecodeState) -> Option<bool> {
        let own_flags = self.held.front()?.unit.header.flags();
        let has_own_flag = own_flags.is_some_and(|flags| flags.interest.is_some());
        // A camera's flag may take a few frames to read. It held before that too.
        let mut first_frames = self.held.iter().take(FIRST_LOOK);
        let record_flag = first_frames.find_map(|frame| frame.is_recording);
        match self.options.trigger {
            TriggerChoice::Auto if !has_own_flag => record_flag,
            TriggerChoice::Anc => Some(record_flag == Some(true)),
            TriggerChoice::Timecode if !self.keeps_own_timecode() => {
                Some(state != TimecodeState::Stopped)
            }
            _ => None,
        }
    }

    /// The clock counts every frame, so that it can take over at any.
    fn time_of_day(&mut self) -> Timecode {
        let is_real_time = self.options.is_real_time;
        if let Some(clock) = &mut self.clock
            && let Some(frame) = self.held.front()
            && is_real_time
            && clock.has_drifted(frame.unit.arrival)
            && frame.unit.picture.is_key()
        {
            self.clock = None;
        }
        let clock = self.clock.get_or_insert_with(|| {
            let looked_at = if is_real_time { FIRST_LOOK } else { 1 };
            let arrivals = self.held.iter().map(|frame| frame.unit.arrival);
            TimeOfDay::new(self.rate, arrivals.take(looked_at), &self.options.time_zone)
        });
        clock.next()
    }

    /// A run's units share one header and one timeline. Where its frames differ, those of a take
    /// decide.
    fn give_run(&mut self, out: &mut VecDeque<SourceEvent>) {
        let run = std::mem::take(&mut self.run);
        let weight = |frame: &DecidedFrame| {
            (
                frame.interest == Some(true),
                frame.source != TimecodeSource::Clock,
            )
        };
        let latest_first = run.iter().enumerate().rev();
        let Some((place, decisive)) = latest_first.max_by_key(|(_, frame)| weight(frame)) else {
            return;
        };
        let first = decisive.timecode.plus(-(place as i64));
        let source = decisive.source;
        let is_always = matches!(
            self.options.trigger,
            TriggerChoice::None | TriggerChoice::Timecode
        );
        let changes = HeaderChanges {
            interest: decisive.interest.or(is_always.then_some(true)),
            primary: self.options.primary,
            timecode: (source != TimecodeSource::Stream).then_some(first),
            clip_name: decisive.clip_name.clone(),
        };
        for (index, frame) in (0..).zip(run) {
            let mut unit = frame.unit;
            if source != TimecodeSource::Stream {
                self.relabel(&mut unit, first.plus(index), source);
            }
            if let Some(conversion) = &mut unit.conversion {
                conversion.timecode_stands = frame.timecode_stands;
            }
            unit.frame_interest = frame.interest;
            unit.header = self.headers.changed(&unit.header, changes.clone());
            self.give(unit, out);
        }
    }

    fn relabel(&mut self, unit: &mut Unit, timecode: Timecode, source: TimecodeSource) {
        self.shift = timecode.since(unit.timecode);
        let opens_segment = unit.opens_segment;
        *unit = unit.relabelled(timecode);
        unit.opens_segment = opens_segment;
        unit.follows_jam = self
            .last_timecode
            .is_some_and(|last| last.plus(1) != timecode);
        unit.conversion.get_or_insert_default().timecode_source = source;
    }

    fn give(&mut self, unit: Unit, out: &mut VecDeque<SourceEvent>) {
        let last = self.last_header.replace(unit.header.clone());
        if self.is_converted && last.is_none_or(|last| !Arc::ptr_eq(&last, &unit.header)) {
            out.push_back(SourceEvent::Stream(Event::Header(unit.header.clone())));
        }
        self.last_timecode = Some(unit.timecode);
        out.push_back(SourceEvent::Stream(Event::Unit(Arc::new(unit))));
    }
}
