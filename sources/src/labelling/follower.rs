//! Follows a source's timecode from frame to frame: whether it runs, stands or jumps.
//!
//! While readings are as expected, each frame is decided at once. At any change the next few are
//! awaited, so that one false reading neither cuts a take nor splits a file.

use mxf_klv::{Timecode, TimecodeSource};

use super::readings::{Reading, Readings};

/// How many labels are looked ahead at a change, and at the start.
const LOOK_AHEAD: usize = 4;
pub(super) const FIRST_LOOK: usize = 12;
/// Long enough to see a second GOP header.
const FIRST_LOOK_FOR_GOPS: usize = 64;
/// After so many jumps, each within a few seconds of the last, the timecode is unsteady: it is
/// probably of another rate than the picture. Then a jump is followed only if it lasts that long.
const JUMPS_OF_UNSTEADY: u32 = 4;
const STEADY_SECONDS: i64 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TimecodeState {
    Running(Timecode),
    /// It stands, or there has been none.
    Stopped,
}

/// The readings from the frame that is to be decided on.
#[derive(Clone, Copy)]
pub(super) struct Outlook<'a> {
    pub readings: &'a Readings,
    /// Whether no more frames will come.
    pub is_final: bool,
}

impl Outlook<'_> {
    /// The readings in so many labels' time from frame `from` on, each with its distance; `None` if
    /// that is not known yet.
    fn within(self, from: usize, labels: usize) -> Option<Vec<(i64, Reading)>> {
        let end = from + labels * self.readings.frames_to_a_label();
        if self.readings.settled() < end && !self.is_final {
            return None;
        }
        let with_distance = |ahead| Some((ahead as i64, self.readings.get(ahead)?));
        Some((from..end).filter_map(with_distance).collect())
    }
}

#[derive(Default)]
pub(super) struct TimecodeFollower {
    has_started: bool,
    /// The last frame's timecode, if it ran.
    running: Option<Timecode>,
    last_label: Option<Timecode>,
    recent_jumps: u32,
    /// How far the readings are ahead of the count, and for how many frames they have been.
    offset: i64,
    frames_at_offset: i64,
}

impl TimecodeFollower {
    pub(super) fn is_unsteady(&self) -> bool {
        self.recent_jumps >= JUMPS_OF_UNSTEADY
    }

    /// Whether the source has a timecode, which stood at the last frame.
    pub(super) fn stands(&self) -> bool {
        self.running.is_none() && self.last_label.is_some()
    }

    /// If the timecode that stands starts to run within so many labels, what the next frame's would
    /// be, counted back from there. The outer `None` asks for more frames.
    pub(super) fn counted_back(
        &self,
        outlook: Outlook<'_>,
        labels: usize,
    ) -> Option<Option<Timecode>> {
        let known = outlook.readings.settled() / outlook.readings.frames_to_a_label();
        let readings = outlook.within(0, known.min(labels))?;
        let mut readings = readings.iter();
        match readings.find(|(_, reading)| Some(reading.label) != self.last_label) {
            Some((distance, first)) => Some(Some(first.timecode.plus(-distance))),
            None => outlook.within(0, labels).map(|_| None),
        }
    }

    /// The state at the next frame; `None` if more frames have to come first.
    pub(super) fn next(&mut self, outlook: Outlook<'_>) -> Option<TimecodeState> {
        let reading = outlook.readings.get(0);
        let counted = self.running.map(|last| last.plus(1));
        self.running = match reading {
            _ if !self.has_started => self.start(outlook)?,
            None => counted,
            Some(reading) if Some(reading.label) == self.last_label => match counted {
                Some(_) if stands_at(reading.label, outlook)? => None,
                _ => counted,
            },
            Some(reading) => self.after_change(reading, counted, outlook)?,
        };
        self.has_started = true;
        self.frames_at_offset += 1;
        if let Some(reading) = reading {
            self.last_label = Some(reading.label);
        }
        Some(
            self.running
                .map_or(TimecodeState::Stopped, TimecodeState::Running),
        )
    }

    /// The outer `None` asks for more frames, here and below.
    fn start(&mut self, outlook: Outlook<'_>) -> Option<Option<Timecode>> {
        let mut readings = outlook.within(0, FIRST_LOOK)?;
        if readings.len() == 1 && readings[0].1.source == TimecodeSource::GopHeader {
            readings = outlook.within(0, FIRST_LOOK_FOR_GOPS)?;
        }
        Some(match readings[..] {
            [] => None,
            [(_, first), (_, second), ..] if first.label == second.label => {
                self.last_label = Some(first.label);
                None
            }
            [(distance, first), ..] => Some(first.timecode.plus(-distance)),
        })
    }

    fn after_change(
        &mut self,
        reading: Reading,
        counted: Option<Timecode>,
        outlook: Outlook<'_>,
    ) -> Option<Option<Timecode>> {
        let Some(counted) = counted else {
            // A timecode that is preset stands again at once, and a false one goes back.
            let next = outlook
                .within(1, LOOK_AHEAD)?
                .first()
                .map(|(_, next)| next.label);
            let runs = next.is_none() || (next != Some(reading.label) && next != self.last_label);
            return Some(runs.then_some(reading.timecode));
        };
        let offset = reading.timecode.counted_as(counted).since(counted);
        let counts_alike = reading.timecode.is_drop_frame() == counted.is_drop_frame();
        let offset = if offset.abs() <= reading.tolerance() {
            0
        } else {
            offset
        };
        let steady_frames = STEADY_SECONDS * i64::from(counted.base());
        if offset == 0 && counts_alike {
            self.note_offset(0);
            if self.frames_at_offset > steady_frames {
                self.recent_jumps = 0;
            }
            return Some(Some(counted));
        }
        let is_followed = if self.is_unsteady() {
            self.note_offset(offset);
            self.frames_at_offset > steady_frames || offset.abs() > i64::from(counted.base())
        } else {
            is_borne_out(reading, outlook)?
        };
        if !is_followed {
            return Some(Some(counted));
        }
        self.recent_jumps = self.recent_jumps.saturating_add(1);
        self.offset = 0;
        self.frames_at_offset = 0;
        Some(Some(reading.timecode))
    }

    fn note_offset(&mut self, offset: i64) {
        if offset != self.offset {
            self.offset = offset;
            self.frames_at_offset = 0;
        }
    }
}

/// A frame synchroniser repeats one frame now and then, which is no cut.
fn stands_at(label: Timecode, outlook: Outlook<'_>) -> Option<bool> {
    let later = outlook.within(1, LOOK_AHEAD)?;
    Some(later.iter().all(|(_, reading)| reading.label == label))
}

/// Whether the next reading, if one is near, counts on from `reading`.
fn is_borne_out(reading: Reading, outlook: Outlook<'_>) -> Option<bool> {
    let later = outlook.within(1, LOOK_AHEAD)?;
    Some(later.first().is_none_or(|&(distance, next)| {
        let error = next.timecode.since(reading.timecode.plus(distance));
        error.abs() <= reading.tolerance()
    }))
}
