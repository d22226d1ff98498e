//! Places runs in media time and numbers their segments, so that neither is ever used twice.

use std::time::{Duration, SystemTime};

use mxf_klv::Unit;

use crate::clock::{self, DRIFT_TOLERANCE, GroupClock, RunStart};
use crate::numbering::Numbering;
use crate::output::{Output, OutputQueue};
use crate::run::Run;
use crate::settings::{ClockSource, LiveSettings};
use crate::video_config::VideoConfig;

pub(super) const RUNS_AHEAD: &str = "media time runs ahead of the clock, so viewers lag; the sender is fast, or its timecode keeps jumping";
const TIMECODE_WENT_BACK: &str = "timecode has gone back, and media time cannot; it goes by this box's clock until the next break";

/// The media time and the segment numbers that have been used so far.
#[derive(Default)]
pub(super) struct Timeline {
    pub clock: GroupClock,
    /// Where the last run's picture ended.
    pub picture_end: Duration,
    /// Where its sound ended.
    pub sound_end: Duration,
    /// Where the grid cell of its last segment ends.
    pub numbered_until: Duration,
    numbering: Option<Numbering>,
    /// When this gateway took over from one that may have used all media time until then.
    taken_over: Duration,
}

impl Timeline {
    pub(super) fn new(clock: GroupClock) -> Timeline {
        Timeline {
            clock,
            ..Timeline::default()
        }
    }

    pub(super) fn take_over(&mut self, numbering: Numbering, now: SystemTime) {
        self.numbering = Some(numbering);
        self.taken_over = now
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
    }

    /// The media time of `first`, in frames. `spacing` and `max_lead` are as in [`RunStart`].
    pub(super) fn place(
        &self,
        first: &Unit,
        spacing: i64,
        max_lead: Option<i64>,
        settings: &LiveSettings,
        out: &mut OutputQueue,
    ) -> i64 {
        let rate = first.header.format().rate;
        let mut free_from = self.picture_end;
        if let Some(frame) = timecode_position(first, settings) {
            if frame >= rate.count_in(free_from) {
                return frame;
            }
            out.warn_once(TIMECODE_WENT_BACK);
        }
        // On another grid, the line before this unit may be among the previous gateway's segments.
        if let Some(earlier) = self.numbering
            && !earlier.has_grid(rate, spacing)
        {
            free_from = free_from.max(earlier.cell_end(self.taken_over));
        }
        self.clock.place(&RunStart {
            rate,
            timecode: first.timecode,
            arrival: first.arrival,
            spacing,
            max_lead,
            free_from,
        })
    }

    /// Whether the number of a run's first segment may stand for other bytes elsewhere. Another
    /// gateway may have the whole of a segment that this one joins late.
    pub(super) fn is_first_number_ambiguous(
        &self,
        config: &VideoConfig,
        first_frame: i64,
        gop: i64,
    ) -> bool {
        if !self.numbered_until.is_zero() {
            return first_frame < config.rate.count_in(self.numbered_until);
        }
        let late_from = if config.is_encoded { 1 } else { gop };
        first_frame % config.segment_frames >= late_from
    }

    /// Chooses the numbering of a run, and reports it if it has changed.
    pub(super) fn number(
        &mut self,
        config: &VideoConfig,
        first_frame: i64,
        clock: ClockSource,
        out: &mut OutputQueue,
    ) -> Numbering {
        let numbering = Numbering::new(
            config.rate,
            config.segment_frames,
            first_frame,
            self.numbering,
            clock,
        );
        if self.numbering != Some(numbering) {
            self.numbering = Some(numbering);
            out.push(Output::Numbering(numbering));
            let offset = numbering.offset;
            if offset > 0 {
                let note =
                    format!("segment numbers are raised by {offset}, so that they do not fall");
                out.push(Output::Note(note));
            }
        }
        self.taken_over = Duration::ZERO;
        numbering
    }
}

/// The media time of `unit` in frames, if media time goes by timecode.
pub(super) fn timecode_position(unit: &Unit, settings: &LiveSettings) -> Option<i64> {
    match settings.clock {
        ClockSource::Timecode => Some(clock::by_timecode(unit, settings.segment)),
        ClockSource::Arrival => None,
    }
}

/// Warns if the run's next frame, which came at `arrival`, is far from the clock. Says whether
/// media time has to jump ahead.
pub(super) fn check_drift(
    run: &Run,
    arrival: SystemTime,
    clock: ClockSource,
    out: &mut OutputQueue,
) -> bool {
    let lag = arrival.duration_since(run.next_time());
    let is_behind = lag.is_ok();
    let drift = lag.unwrap_or_else(|ahead| ahead.duration());
    if drift <= run.period.timing.segment + DRIFT_TOLERANCE {
        return false;
    }
    match clock {
        ClockSource::Timecode => {
            // The warning is repeated only when the drift has doubled.
            let seconds = 1 << drift.as_secs().ilog2();
            let direction = if is_behind { "behind" } else { "ahead of" };
            out.warn_once(&format!("media time, which is from timecode, is over {seconds} s {direction} this box's clock"));
            false
        }
        ClockSource::Arrival if is_behind => {
            let seconds = drift.as_secs();
            out.push(Output::Warning(format!(
                "media time is {seconds} s behind the clock, and jumps ahead to it"
            )));
            true
        }
        ClockSource::Arrival => {
            out.warn_once(RUNS_AHEAD);
            false
        }
    }
}
