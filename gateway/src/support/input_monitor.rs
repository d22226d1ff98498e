//! What an input last brought. Its thread only leaves things here; the work of reading them falls to whoever asks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mxf_klv::TrackerSample;
use mxf_klv::Unit;
use parking_lot::Mutex;

/// Levels are the peaks of this long, which is kept only while someone is looking.
const METER_TIME: Duration = Duration::from_millis(280);
const WATCHED_FOR: Duration = Duration::from_secs(2);
const RATE_TIME: Duration = Duration::from_secs(2);
const MOST_CHANNELS: usize = 16;
const SILENCE_DB: f64 = -90.0;

#[derive(Clone, Default)]
pub(crate) struct InputSnapshot {
    /// The latest last.
    pub units: VecDeque<Arc<Unit>>,
    pub sample: Option<TrackerSample>,
    pub last_unit: Option<Instant>,
    pub last_bytes: Option<Instant>,
    pub bytes: u64,
    pub bytes_a_second: f64,
    /// Whether the last thing that the sender did was to end its segment properly.
    pub has_signed_off: bool,
    pub has_ended: bool,
    rate_from: Option<(Instant, u64)>,
    watched_until: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct InputMonitor(Mutex<InputSnapshot>);

impl InputMonitor {
    /// `total` is all that has come so far.
    pub(crate) fn count_bytes(&self, total: u64) {
        let (mut seen, now) = (self.0.lock(), Instant::now());
        let (since, before) = *seen.rate_from.get_or_insert((now, total));
        if now - since >= RATE_TIME {
            (seen.bytes_a_second, seen.rate_from) = (
                (total - before) as f64 / (now - since).as_secs_f64(),
                Some((now, total)),
            );
        }
        (seen.bytes, seen.last_bytes) = (total, Some(now));
    }

    pub(crate) fn show(&self, unit: &Arc<Unit>) {
        let (mut seen, now) = (self.0.lock(), Instant::now());
        let kept = if seen.watched_until > Some(now) {
            unit.header.format().rate.count_in(METER_TIME) as usize
        } else {
            0
        };
        let surplus = seen.units.len().saturating_sub(kept);
        seen.units.drain(..surplus);
        seen.units.push_back(unit.clone());
        (seen.last_unit, seen.has_signed_off) = (Some(now), false);
    }

    pub(crate) fn show_sample(&self, sample: &TrackerSample) {
        let mut seen = self.0.lock();
        (seen.sample, seen.last_unit) = (Some(sample.clone()), Some(Instant::now()));
    }

    pub(crate) fn sign_off(&self) {
        self.0.lock().has_signed_off = true;
    }

    pub(crate) fn end(&self) {
        self.0.lock().has_ended = true;
    }

    pub(crate) fn last_unit(&self) -> Option<Arc<Unit>> {
        self.0.lock().units.back().cloned()
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.last_unit().is_some_and(|unit| {
            unit.header
                .flags()
                .is_some_and(|flags| flags.primary == Some(true))
        })
    }

    pub(crate) fn look(&self) -> InputSnapshot {
        let mut seen = self.0.lock();
        seen.watched_until = Some(Instant::now() + WATCHED_FOR);
        seen.clone()
    }
}

impl InputSnapshot {
    /// Each PCM channel's peak, in dBFS.
    pub(crate) fn levels(&self) -> Vec<f64> {
        let tracks = self
            .units
            .back()
            .into_iter()
            .flat_map(|unit| &unit.header.format().tracks);
        let channels =
            tracks.flat_map(|track| (0..track.pcm_channels()).map(move |channel| (track, channel)));
        let level = |(track, channel)| {
            let samples = self
                .units
                .iter()
                .flat_map(|unit| unit.samples(track, channel));
            let peak = samples
                .map(|sample| (sample >> 16).unsigned_abs())
                .max()
                .unwrap_or(0);
            (20.0 * (f64::from(peak) / 32_768.0).log10())
                .max(SILENCE_DB)
                .round()
        };
        channels.take(MOST_CHANNELS).map(level).collect()
    }
}
