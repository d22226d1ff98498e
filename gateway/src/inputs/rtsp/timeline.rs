//! Puts the tracks of an RTSP session, each with an RTP clock of its own, on one timeline.
//!
//! The first track leads: it is the picture, and its times only ever get one fixed offset. The
//! others start where `RTP-Info` or their arrival puts them. From then on they follow the RTCP
//! sender reports, which tie each RTP clock to the sender's wall clock (RFC 3550 6.4.1).

use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::time::Instant;

use mxf_sources::Time;

const MILLISECOND: Time = 1_000_000;
const SECOND: Time = 1000 * MILLISECOND;
/// Nine years. Sums of a few such times cannot overflow.
const LARGEST_TIME: i128 = 1 << 58;
/// A server that puts a track further than this from where it arrives is not believed.
const PLAUSIBLE: Time = 5 * SECOND;
/// Between two reports that are further apart, the clocks have drifted too much to compare them.
const REPORTS_APART: Time = 30 * SECOND;
/// The median of this many estimates outvotes one that spans a step of the sender's wall clock.
const ESTIMATES: usize = 5;
/// A larger error is put right at once, and a smaller one gradually.
const LARGEST_SLEW: Time = 100 * MILLISECOND;
const SLEW_TIME: Time = 4 * SECOND;

pub(super) struct Timeline {
    tracks: Vec<TrackClock>,
    /// Whether tick 0 is the same moment on all tracks, as `RTP-Info` makes it.
    has_common_start: bool,
}

struct TrackClock {
    rate: NonZeroU32,
    /// The last packet's time by this clock alone, and its arrival.
    last: Option<(Time, Instant)>,
    /// What is added to this clock's times, and what that is moving towards.
    offset: Time,
    target: Time,
    report: Option<SenderReport>,
    /// The wall time of the leader's report that the last estimate used.
    used_report: Option<u64>,
    /// Of the offset.
    estimates: VecDeque<Time>,
}

#[derive(Clone, Copy)]
struct SenderReport {
    /// In NTP's format.
    wall: u64,
    own: Time,
}

impl TrackClock {
    fn own_time(&self, ticks: i64) -> Time {
        let time = i128::from(ticks) * i128::from(SECOND) / i128::from(self.rate.get());
        time.clamp(-LARGEST_TIME, LARGEST_TIME) as Time
    }

    fn take_estimate(&mut self, estimate: Time) {
        if self.estimates.len() == ESTIMATES {
            self.estimates.pop_front();
        }
        self.estimates.push_back(estimate);
        let mut sorted = Vec::from(self.estimates.clone());
        sorted.sort_unstable();
        // Of two middle values, the one that changes least.
        let lower = sorted[(sorted.len() - 1) / 2];
        let upper = sorted[sorted.len() / 2];
        self.target = self.target.clamp(lower, upper);
        if sorted.len() == 1 || (self.target - self.offset).abs() > LARGEST_SLEW {
            self.offset = self.target;
        }
    }
}

impl Timeline {
    pub(super) fn new(rates: impl Iterator<Item = NonZeroU32>, has_common_start: bool) -> Timeline {
        let tracks = rates.map(|rate| TrackClock {
            rate,
            last: None,
            offset: 0,
            target: 0,
            report: None,
            used_report: None,
            estimates: VecDeque::new(),
        });
        Timeline {
            tracks: tracks.collect(),
            has_common_start,
        }
    }

    /// Takes each RTP packet's timestamp, before `time` is asked for it.
    pub(super) fn note_packet(&mut self, track: usize, ticks: i64, arrival: Instant) {
        let own = self.tracks[track].own_time(ticks);
        if let Some((previous, _)) = self.tracks[track].last {
            let clock = &mut self.tracks[track];
            let elapsed = (own - previous).clamp(0, SLEW_TIME);
            clock.offset += (clock.target - clock.offset) * elapsed / SLEW_TIME;
        } else {
            let mut offset = self.offset_by_arrival(own, arrival);
            if self.has_common_start && offset.abs() <= PLAUSIBLE {
                offset = 0;
            }
            self.tracks[track].offset = offset;
            self.tracks[track].target = offset;
        }
        self.tracks[track].last = Some((own, arrival));
        self.compare_reports(track);
    }

    /// Takes a sender report: the track's clock read `ticks` at the NTP time `wall`.
    pub(super) fn note_report(&mut self, track: usize, ticks: i64, wall: u64) {
        // A sender with no wall clock writes 0.
        if wall == 0 {
            return;
        }
        let own = self.tracks[track].own_time(ticks);
        self.tracks[track].report = Some(SenderReport { wall, own });
    }

    pub(super) fn time(&self, track: usize, ticks: i64) -> Time {
        let clock = &self.tracks[track];
        clock.own_time(ticks) + clock.offset
    }

    /// The offset if this packet was as long on its way as the last one of the first track that
    /// has started.
    fn offset_by_arrival(&self, own: Time, arrival: Instant) -> Time {
        for clock in &self.tracks {
            if let Some((other, other_arrival)) = clock.last {
                let since = arrival.saturating_duration_since(other_arrival).as_nanos() as Time;
                return other + clock.offset + since - own;
            }
        }
        0
    }

    /// Each report is used once, so a step of the wall clock spoils only one estimate.
    fn compare_reports(&mut self, track: usize) {
        let leader = &self.tracks[0];
        let clock = &self.tracks[track];
        let (Some(leading), Some(following), Some((own, arrival))) =
            (leader.report, clock.report, clock.last)
        else {
            return;
        };
        if track == 0 || leader.last.is_none() || clock.used_report == Some(leading.wall) {
            return;
        }
        let apart = wall_time_between(leading.wall, following.wall);
        let estimate = leading.own + leader.offset + apart - following.own;
        let is_plausible = (estimate - self.offset_by_arrival(own, arrival)).abs() <= PLAUSIBLE;
        let clock = &mut self.tracks[track];
        clock.report = None;
        clock.used_report = Some(leading.wall);
        if is_plausible && apart.abs() <= REPORTS_APART {
            clock.take_estimate(estimate);
        }
    }
}

/// NTP counts seconds with 32 bits of fraction, and wraps in 2036.
fn wall_time_between(from: u64, to: u64) -> Time {
    let difference = i128::from(to.wrapping_sub(from) as i64);
    ((difference * i128::from(SECOND)) >> 32) as Time
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// A camera whose picture clock, sound clock and wall clock all disagree.
    struct Camera {
        timeline: Timeline,
        start: Instant,
        /// True milliseconds.
        now: i64,
        /// How fast the sound's clock runs, in parts per million.
        sound_drift: i64,
        /// What its sound clock read at the start, in milliseconds.
        sound_start: i64,
        wall: u64,
        /// What the sound's reports add to the wall time.
        sound_wall: u64,
        /// When each track's next report is due.
        reports_due: [i64; 2],
        seed: u64,
    }

    impl Camera {
        fn new(has_common_start: bool, sound_start: i64) -> Camera {
            let rates = [90_000, 48_000].map(|rate| NonZeroU32::new(rate).unwrap());
            Camera {
                timeline: Timeline::new(rates.into_iter(), has_common_start),
                start: Instant::now(),
                now: 0,
                sound_drift: 0,
                sound_start,
                // It wraps after an hour.
                wall: 0u64.wrapping_sub(3600 << 32) + 1,
                sound_wall: 0,
                reports_due: [2000, 3000],
                seed: 1,
            }
        }

        fn random(&mut self, below: u64) -> u64 {
            self.seed = self.seed.wrapping_mul(6_364_136_223_846_793_005);
            self.seed = self.seed.wrapping_add(1);
            (self.seed >> 33) % below
        }

        /// Gives the largest lip sync error, and the largest change of it between two packets.
        /// Sound arrives 60 ms before its picture.
        fn run(&mut self, seconds: i64) -> (Time, Time) {
            let mut largest = 0;
            let mut largest_change = 0;
            let mut previous = None;
            for _ in 0..seconds * 25 {
                let picture = self.now * 90 * (1_000_000 - 40) / 1_000_000;
                let sound = self.now * 48 * (1_000_000 + self.sound_drift) / 1_000_000;
                let sound = sound + 48 * self.sound_start;
                for (track, ticks, delay) in [(1, sound, 0), (0, picture, 60)] {
                    let arrival = self.start + Duration::from_millis(self.now as u64 + delay);
                    self.timeline.note_packet(track, ticks, arrival);
                    // Every 2.5 to 7.5 s (RFC 3550 6.3.1), and up to 2 ms out.
                    if self.now >= self.reports_due[track] {
                        self.reports_due[track] += 2500 + self.random(5000) as i64;
                        let since = ((self.now as u64 + self.random(3)) << 32) / 1000;
                        let wall = since + track as u64 * self.sound_wall;
                        self.timeline
                            .note_report(track, ticks, self.wall.wrapping_add(wall));
                    }
                }
                let shown = self.timeline.time(0, picture);
                assert_eq!(shown - self.timeline.time(0, 0), picture * 100_000 / 9);
                let error = self.timeline.time(1, sound) - shown;
                largest = largest.max(error.abs());
                let change = error - previous.replace(error).unwrap_or(error);
                largest_change = largest_change.max(change.abs());
                self.now += 40;
            }
            (largest, largest_change)
        }
    }

    #[test]
    fn sound_stays_in_step_for_a_day_of_drift_and_wall_clock_steps() {
        let mut camera = Camera::new(false, 777_000);
        camera.sound_drift = 110;
        camera.run(60);
        for hour in 0..24 {
            let (error, change) = camera.run(3600);
            assert!(error < 8 * MILLISECOND, "hour {hour}: {error}");
            assert!(change < MILLISECOND / 5, "hour {hour}: {change}");
            let step = [1 << 31, 0u64.wrapping_sub(2 << 32), 86_400 << 32][hour % 3];
            camera.wall = camera.wall.wrapping_add(step);
        }
    }

    #[test]
    fn tracks_start_from_rtp_info_unless_it_is_absent_or_absurd() {
        for (has_common_start, sound_start, error) in
            [(true, 0, 0), (false, 0, 60), (true, 900_000, 60)]
        {
            let mut camera = Camera::new(has_common_start, sound_start);
            camera.reports_due = [i64::MAX; 2];
            assert_eq!(camera.run(1).0 / MILLISECOND, error);
        }
    }

    #[test]
    fn reports_put_right_a_wrong_start_and_a_jump_of_the_sounds_clock() {
        let mut camera = Camera::new(true, 400);
        assert!(camera.run(60).0 > 390 * MILLISECOND);
        assert!(camera.run(60).0 < 5 * MILLISECOND);
        camera.sound_start += 3_600_000;
        camera.run(90);
        assert!(camera.run(60).0 < 5 * MILLISECOND);
    }

    #[test]
    fn reports_from_unrelated_wall_clocks_are_ignored() {
        for seconds in [20, 1 << 30] {
            let mut camera = Camera::new(true, 0);
            camera.sound_wall = seconds << 32;
            assert!(camera.run(60).0 < 3 * MILLISECOND);
        }
    }
}
