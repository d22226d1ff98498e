//! Gateways that start at different times, or with other settings, on one camera's stream. Time is
//! simulated.

use std::ops::Range;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Event, Rate, Reader, Timecode, Unit};
use mxf_transcoder::{ClockSource, GroupClock, LiveSettings, Numbering, Output, Packager, Segment};

const DAY: Duration = Duration::from_secs(86_400);
const USUAL_DAY: u32 = 20_010;
/// At the end of this day, drop-frame media time steps forward.
const LAST_DAY_OF_CYCLE: u32 = 20_024;

/// Frames count from its timecode's midnight.
struct Camera {
    gop: Vec<Arc<Unit>>,
    rate: Rate,
    is_drop_frame: bool,
    midnight: SystemTime,
}

impl Camera {
    /// Its timecode passes midnight as `day` ends, in a zone five and a half hours behind UTC.
    fn new(rate: &str, is_drop_frame: bool, day: u32) -> Camera {
        let options = format!(
            "-v error -f lavfi -i testsrc=size=64x64:rate={rate} -t 1 -c:v libx264 -pix_fmt yuv420p -bf 0 -f mxf -"
        );
        let clip = Command::new("ffmpeg")
            .args(options.split(' '))
            .output()
            .map(|output| output.stdout);
        let mut reader = Reader::default();
        reader.push(&clip.unwrap_or_default(), SystemTime::UNIX_EPOCH);
        reader.finish();
        let events = std::iter::from_fn(|| reader.next_event());
        let gop: Vec<_> = events
            .filter_map(|event| {
                if let Event::Unit(unit) = event {
                    Some(unit)
                } else {
                    None
                }
            })
            .collect();
        let midnight = SystemTime::UNIX_EPOCH + (day + 1) * DAY + Duration::from_secs(330 * 60);
        Camera {
            rate: gop[0].header.format().rate,
            gop,
            is_drop_frame,
            midnight,
        }
    }

    fn time_of(&self, frame: i64) -> SystemTime {
        self.midnight + self.rate.duration_of(frame) - self.rate.duration_of(-frame)
    }

    /// Each GOP lasts about a second.
    fn send(&self, gops: Range<i64>, gateway: &mut Gateway) {
        let length = self.gop.len() as i64;
        for frame in gops.start * length..gops.end * length {
            let timecode = Timecode::new(frame, length as u16, self.is_drop_frame);
            let mut unit = self.gop[frame.rem_euclid(length) as usize].moved_to(timecode);
            let now = self.time_of(frame) + gateway.clock_error;
            unit.arrival = now;
            gateway.packager.push(unit.into(), now);
        }
        gateway.collect();
    }
}

struct Gateway {
    packager: Packager,
    clock_error: Duration,
    segments: Vec<Segment>,
    numbering: Option<Numbering>,
}

fn settings(clock: ClockSource, segment_seconds: u64) -> LiveSettings {
    let mut settings = LiveSettings::default();
    settings.clock = clock;
    settings.segment = Duration::from_secs(segment_seconds);
    settings.audio.clear();
    settings
}

impl Gateway {
    fn new(settings: LiveSettings, clock_error_ms: u64) -> Gateway {
        Gateway {
            packager: Packager::with_settings(settings, GroupClock::default(), true),
            clock_error: Duration::from_millis(clock_error_ms),
            segments: Vec::new(),
            numbering: None,
        }
    }

    fn collect(&mut self) {
        for output in self.packager.take() {
            match output {
                Output::Segment(segment) => self.segments.push(segment),
                Output::Numbering(numbering) => self.numbering = Some(numbering),
                _ => {}
            }
        }
    }

    fn has(&self, other: &Segment) -> bool {
        let place = |segment: &Segment| (segment.outline.number, segment.outline.time);
        self.segments.iter().any(|segment| {
            place(segment) == place(other)
                && segment.data == other.data
                && segment.track == other.track
        })
    }
}

/// Numbers must rise, and no segment may start before the last has ended. Gives the steps from
/// number to number.
fn steps(segments: &[Segment]) -> Vec<u64> {
    let step = |[earlier, later]: &[Segment; 2]| {
        assert!(earlier.track.span(&earlier.outline).end <= later.start());
        assert!(earlier.outline.number < later.outline.number);
        later.outline.number - earlier.outline.number
    };
    segments.array_windows().map(step).collect()
}

#[test]
fn a_gateway_that_starts_after_midnight_agrees_with_one_that_ran_through_it() {
    // The rate, whether its timecode drops frames, the segment duration, and how far media time may
    // be from the clock.
    let cases = [
        ("30000/1001", true, 2, 5),
        ("60000/1001", true, 2, 5),
        ("30000/1001", false, 2, 301),
        ("24000/1001", false, 2, 301),
        ("60000/1001", false, 4, 301),
        ("25", false, 2, 0),
        ("25", false, 7, 7),
    ];
    for (rate, is_drop_frame, segment_seconds, max_trail_seconds) in cases {
        for day in [USUAL_DAY, LAST_DAY_OF_CYCLE] {
            let case =
                format!("{rate}, drop-frame {is_drop_frame}, {segment_seconds} s, day {day}");
            let camera = Camera::new(rate, is_drop_frame, day);
            let mut early = Gateway::new(settings(ClockSource::Timecode, segment_seconds), 0);
            let mut late = Gateway::new(settings(ClockSource::Timecode, segment_seconds), 400);
            camera.send(-20..50, &mut early);
            camera.send(9..50, &mut late);

            assert!(late.segments.len() >= 4, "{case}");
            assert!(
                late.segments.iter().all(|segment| early.has(segment)),
                "{case}"
            );
            assert!(
                steps(&early.segments).iter().all(|&step| step == 1),
                "{case}"
            );
            let has_filler = early
                .segments
                .iter()
                .any(|segment| segment.outline.is_filler);
            assert_eq!(
                has_filler,
                is_drop_frame && day == LAST_DAY_OF_CYCLE,
                "{case}"
            );
            assert!(
                early
                    .segments
                    .iter()
                    .all(|segment| segment.outline.trail.abs() <= 1000 * max_trail_seconds),
                "{case}"
            );
        }
    }
}

#[test]
fn media_time_counts_every_frame_of_a_camera_that_has_run_for_days() {
    for is_drop_frame in [true, false] {
        let camera = Camera::new("30000/1001", is_drop_frame, USUAL_DAY);
        // Nine days, in which non-drop timecode falls thirteen minutes behind the clock.
        let gops = 9 * 86_400;
        let starts = [0, gops].map(|first| {
            let mut gateway = Gateway::new(settings(ClockSource::Timecode, 2), 0);
            camera.send(first..first + 8, &mut gateway);
            gateway.segments[0].start()
        });
        assert_eq!(starts[1] - starts[0], camera.rate.duration_of(30 * gops));
    }
}

#[test]
fn numbers_go_on_when_a_reload_makes_segments_longer_and_return_to_the_grid_s_when_they_can() {
    let camera = Camera::new("25", false, USUAL_DAY);
    let mut gateway = Gateway::new(settings(ClockSource::Arrival, 2), 0);
    camera.send(0..12, &mut gateway);
    gateway.packager.apply(&settings(ClockSource::Arrival, 6));
    camera.send(12..48, &mut gateway);
    let longer = gateway.segments.len();
    assert!(
        steps(&gateway.segments).len() >= 10
            && steps(&gateway.segments).iter().all(|&step| step == 1)
    );
    gateway.packager.apply(&settings(ClockSource::Arrival, 2));
    camera.send(48..60, &mut gateway);
    assert!(steps(&gateway.segments).len() > longer + 3);
    assert!(
        gateway.segments[longer + 1..]
            .iter()
            .all(|segment| segment.outline.number == segment.start().as_secs() / 2)
    );
}

#[test]
fn a_restart_with_longer_segments_reuses_no_number_and_no_time() {
    let camera = Camera::new("25", false, USUAL_DAY);
    for clock in [ClockSource::Arrival, ClockSource::Timecode] {
        let mut before = Gateway::new(settings(clock, 1), 0);
        camera.send(0..9, &mut before);
        let mut after = Gateway::new(settings(clock, 6), 0);
        after
            .packager
            .take_over(before.numbering.unwrap(), camera.time_of(9 * 25));
        camera.send(9..40, &mut after);
        assert!(steps(&[before.segments, after.segments].concat()).len() >= 10);
    }
}

#[test]
fn numbers_do_not_fall_when_the_camera_changes_to_a_fractional_rate() {
    let mut gateway = Gateway::new(settings(ClockSource::Arrival, 2), 0);
    Camera::new("25", false, USUAL_DAY).send(0..10, &mut gateway);
    Camera::new("30000/1001", true, USUAL_DAY).send(10..20, &mut gateway);
    assert!(steps(&gateway.segments).len() >= 7);
}

#[test]
fn two_gateways_that_are_reloaded_one_after_the_other_agree_again() {
    let camera = Camera::new("30000/1001", true, USUAL_DAY);
    let [first, second] = [10, 31].map(|reload| {
        let mut gateway = Gateway::new(settings(ClockSource::Timecode, 2), 0);
        camera.send(0..reload, &mut gateway);
        gateway.packager.apply(&settings(ClockSource::Timecode, 4));
        camera.send(reload..60, &mut gateway);
        assert!(steps(&gateway.segments).len() >= 12);
        gateway
    });
    assert!(
        second
            .segments
            .iter()
            .rev()
            .take(5)
            .all(|segment| first.has(segment))
    );
}
