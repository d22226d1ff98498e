//! What an input last brought. Its thread only stores it here, and the reader does the analysis.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mxf_klv::{TrackerSample, Unit};
use parking_lot::Mutex;

/// Levels are the peaks over this time. Its units are kept only while someone is watching.
const METER_TIME: Duration = Duration::from_millis(280);
const WATCHED_FOR: Duration = Duration::from_secs(2);
const RATE_TIME: Duration = Duration::from_secs(2);
const MAX_CHANNELS: usize = 16;
const SILENCE_DB: f64 = -90.0;

#[derive(Clone, Default)]
pub(crate) struct InputSnapshot {
    /// The newest is at the back.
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
        let mut snapshot = self.0.lock();
        let now = Instant::now();
        let (since, before) = *snapshot.rate_from.get_or_insert((now, total));
        if now - since >= RATE_TIME {
            snapshot.bytes_a_second = (total - before) as f64 / (now - since).as_secs_f64();
            snapshot.rate_from = Some((now, total));
        }
        snapshot.bytes = total;
        snapshot.last_bytes = Some(now);
    }

    pub(crate) fn show(&self, unit: &Arc<Unit>) {
        let mut snapshot = self.0.lock();
        let now = Instant::now();
        let kept = if snapshot.watched_until > Some(now) {
            unit.header.format().rate.count_in(METER_TIME) as usize
        } else {
            0
        };
        let surplus = snapshot.units.len().saturating_sub(kept);
        snapshot.units.drain(..surplus);
        snapshot.units.push_back(unit.clone());
        snapshot.last_unit = Some(now);
        snapshot.has_signed_off = false;
    }

    pub(crate) fn show_sample(&self, sample: &TrackerSample) {
        let mut snapshot = self.0.lock();
        snapshot.sample = Some(sample.clone());
        snapshot.last_unit = Some(Instant::now());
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

    /// It also keeps the units for the levels for a while.
    pub(crate) fn snapshot(&self) -> InputSnapshot {
        let mut snapshot = self.0.lock();
        snapshot.watched_until = Some(Instant::now() + WATCHED_FOR);
        snapshot.clone()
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
        channels.take(MAX_CHANNELS).map(level).collect()
    }
}
