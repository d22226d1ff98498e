//! A film set in simulated time: streams go into a group, and what it would record comes out.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Access, DataTrack, Ending, Event, Header, Klv, LiveFlags, Rate, Timecode, Ul, Unit};
use mxf_klv::{TrackerProtocol, TrackerSample};
use mxf_recorder::{Command, Group, Member, Output, Rules, Take};

const KEY: Ul = Ul::new(0x060e2b34_01020101_0d010301_17010201);
const TICK_MS: i64 = 100;

pub(crate) fn at(milliseconds: i64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis((1_800_000_000_000 + milliseconds) as u64)
}

/// From `frame` on, `by` is added to the timecode.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Jump {
    pub frame: i64,
    pub by: i64,
}

/// A stream. Each unit's element is its frame number.
#[derive(Clone, Debug)]
pub(crate) struct Device {
    pub rate: Rate,
    /// The timecode of frame 0.
    pub zero: Timecode,
    pub primary: Option<bool>,
    /// The stretches of frames that reach the gateway.
    pub sent: Vec<Range<i64>>,
    pub takes: Vec<Range<i64>>,
    pub gop: i64,
    /// Whether a footer comes wherever the flag changes, and at the end.
    pub is_segmented: bool,
    pub late_ms: i64,
    pub jump: Jump,
    /// Frames whose header was lost.
    pub stale: Range<i64>,
    /// Frames that the reader holds until the one after them.
    pub held: Range<i64>,
}

impl Device {
    pub(crate) fn camera(frames: i64, takes: &[(i64, i64)]) -> Device {
        Device {
            rate: Rate::new(25, 1).expect("a rate"),
            zero: Timecode::new(900_000, 25, false),
            primary: Some(true),
            sent: std::iter::once(0..frames).collect(),
            takes: takes.iter().map(|&(first, end)| first..end).collect(),
            gop: 1,
            is_segmented: false,
            late_ms: 0,
            jump: Jump::default(),
            stale: 0..0,
            held: 0..0,
        }
    }

    pub(crate) fn secondary(frames: i64) -> Device {
        Device {
            primary: Some(false),
            ..Device::camera(frames, &[])
        }
    }

    pub(crate) fn is_of_interest(&self, frame: i64) -> bool {
        self.takes.iter().any(|take| take.contains(&frame))
    }

    pub(crate) fn frames(&self) -> impl Iterator<Item = i64> {
        self.sent.iter().flat_map(Range::clone)
    }

    fn arrival_ms(&self, frame: i64) -> i64 {
        self.late_ms + self.rate.duration_of(frame).as_millis() as i64
    }

    fn timecode(&self, frame: i64) -> Timecode {
        let offset = if frame >= self.jump.frame {
            self.jump.by
        } else {
            0
        };
        self.zero.plus(frame + offset)
    }

    pub(crate) fn events(&self) -> Vec<(i64, Event)> {
        let track = [DataTrack {
            name: "data".into(),
            element: KEY,
            container: Ul::default(),
        }];
        let headers = [false, true].map(|interest| {
            let flags = LiveFlags {
                interest: Some(interest),
                primary: self.primary,
                ..LiveFlags::default()
            };
            Arc::new(Header::for_data(&track, self.rate, self.zero, Some(flags)).expect("a header"))
        });
        let mut events = Vec::new();
        for frame in self.frames() {
            let time = self.arrival_ms(frame);
            let interest = self.is_of_interest(frame);
            let header = headers[usize::from(interest)].clone();
            let elements = vec![Klv::new(KEY, frame.to_be_bytes().to_vec())];
            let mut unit = Unit::new(header, self.timecode(frame), elements, at(time));
            unit.has_stale_header = self.stale.contains(&frame);
            unit.picture.access = if frame % self.gop == 0 {
                Access::Closed
            } else {
                Access::None
            };
            let mut released = time;
            if self.held.contains(&frame) {
                events.push((time, Event::Held(at(time))));
                released = self.arrival_ms(self.held.end);
            }
            events.push((released, Event::Unit(Arc::new(unit))));
            let is_last = self.sent.iter().any(|sent| sent.end == frame + 1);
            let resumes_soon = |sent: &Range<i64>| (frame + 1..frame + 250).contains(&sent.start);
            if self.is_segmented && (is_last || interest != self.is_of_interest(frame + 1)) {
                events.push((time, Event::End(Ending::Footer(None))));
            } else if is_last && !self.sent.iter().any(resumes_soon) {
                events.push((time + 10_000, Event::End(Ending::BrokenOff)));
            }
        }
        events
    }
}

pub(crate) enum Cue {
    Event(usize, Event),
    Sample(usize, u8),
    Switch(bool),
    Finish(usize),
    Tick,
}

#[derive(Debug)]
pub(crate) struct File {
    pub take: Arc<Take>,
    pub units: Vec<Arc<Unit>>,
    /// When it was closed, in milliseconds.
    pub closed: Option<i64>,
}

impl File {
    /// The frame numbers in the `nth` element of each unit; a stand-in has none.
    pub(crate) fn frames_of(&self, nth: usize) -> Vec<i64> {
        self.units
            .iter()
            .filter_map(|unit| {
                Some(i64::from_be_bytes(
                    unit.elements.get(nth)?.value[..].try_into().ok()?,
                ))
            })
            .collect()
    }
}

pub(crate) struct Shoot {
    /// For each device, each tracker, and the merged stream.
    pub files: Vec<Vec<File>>,
    pub warnings: Vec<String>,
}

impl Shoot {
    /// Each file's first frame and the one after its last. Its frames must follow one another.
    pub(crate) fn spans(&self, member: usize) -> Vec<(i64, i64)> {
        let span = |file: &File| {
            let frames = file.frames_of(0);
            assert!(
                frames.windows(2).all(|pair| pair[1] == pair[0] + 1),
                "{frames:?}"
            );
            (frames[0], frames[frames.len() - 1] + 1)
        };
        self.files[member].iter().map(span).collect()
    }
}

/// Trackers come after the devices, each with its delay in milliseconds. The gateway stops at the
/// last unit or cue.
pub(crate) fn shoot(
    rules: Rules,
    devices: &[Device],
    trackers: &[i64],
    mut cues: Vec<(i64, Cue)>,
) -> Shoot {
    let streams = (0..devices.len()).map(|member| Member::stream(&format!("in{member}"), true));
    let tracker =
        |&delay: &i64| Member::tracker("tracker", jiff::SignedDuration::from_millis(delay));
    let members: Vec<_> = streams.chain(trackers.iter().map(tracker)).collect();
    let count = members.len();
    let mut group = Group::new("main", rules, members, 1);
    for (member, device) in devices.iter().enumerate() {
        for (time, event) in device.events() {
            cues.push((time, Cue::Event(member, event)));
        }
    }
    let times = || {
        cues.iter()
            .filter(|(_, cue)| !matches!(cue, Cue::Event(_, Event::End(_))))
            .map(|(time, _)| *time)
    };
    let first = times().min().unwrap_or(0);
    let last = times().max().unwrap_or(0);
    for time in (first..last).step_by(TICK_MS as usize) {
        cues.push((time, Cue::Tick));
    }
    cues.retain(|(time, _)| *time <= last);
    cues.sort_by_key(|(time, _)| *time);

    let mut shoot = Shoot {
        files: (0..=count).map(|_| Vec::new()).collect(),
        warnings: Vec::new(),
    };
    for (time, cue) in cues {
        match cue {
            Cue::Event(member, event) => group.push(member, &event),
            Cue::Sample(member, byte) => group.push_sample(
                member,
                TrackerSample {
                    protocol: TrackerProtocol::FreeD,
                    arrival: at(time),
                    bytes: vec![byte].into(),
                },
            ),
            Cue::Switch(is_rolling) => group.set_rolling(is_rolling),
            Cue::Finish(member) => group.finish(member),
            Cue::Tick => group.tick(at(time)),
        }
        shoot.note(group.take(), time);
    }
    for member in 0..count {
        group.finish(member);
    }
    shoot.note(group.take(), last);
    assert!(
        shoot
            .files
            .iter()
            .flatten()
            .all(|file| file.closed.is_some()),
        "a file was left open"
    );
    shoot
}

impl Shoot {
    /// As a recorder would.
    fn note(&mut self, outputs: Vec<Output>, time: i64) {
        for output in outputs {
            match output {
                Output::Record(member, Command::Write(take, unit)) => {
                    self.write(member, take, unit, time)
                }
                Output::Record(member, Command::Close(..)) => self.close(member, time),
                Output::Warning(warning) => self.warnings.push(warning),
                Output::Record(_, Command::Doubt(..)) | Output::Made(..) => {}
            }
        }
    }

    fn open_file(&mut self, member: usize) -> Option<&mut File> {
        self.files[member]
            .last_mut()
            .filter(|file| file.closed.is_none())
    }

    fn write(&mut self, member: usize, take: Arc<Take>, unit: Arc<Unit>, time: i64) {
        if let Some(file) = self.open_file(member)
            && file.take == take
            && unit.follows(&file.units[file.units.len() - 1])
        {
            file.units.push(unit);
            return;
        }
        self.close(member, time);
        self.files[member].push(File {
            take,
            units: vec![unit],
            closed: None,
        });
    }

    fn close(&mut self, member: usize, time: i64) {
        if let Some(file) = self.open_file(member) {
            file.closed = Some(time);
        }
    }
}
