//! A live input whose timecode, or whose gateway's clock, misbehaves. Time is simulated.

use std::process::Command;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use mxf_klv::{Event, Reader, Timecode, Unit};
use mxf_transcoder::{
    ClockSource, GroupClock, LiveSettings, Naming, Output, Packager, Presentation, Segment,
    VideoMode,
};

/// A midnight, in frames.
const MIDNIGHT: i64 = 20_000 * 86_400 * 25;

type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// One second of H.264, which is one GOP.
fn gop(size: &str) -> Outcome<Vec<Arc<Unit>>> {
    let options = format!(
        "-v error -f lavfi -i testsrc=size={size}:rate=25 -t 1 -c:v libx264 -pix_fmt yuv420p -bf 0 -f mxf -"
    );
    let mut reader = Reader::default();
    let clip = Command::new("ffmpeg").args(options.split(' ')).output()?;
    reader.push(&clip.stdout, SystemTime::UNIX_EPOCH);
    reader.finish();
    let events = std::iter::from_fn(|| reader.next_event());
    Ok(events
        .filter_map(|event| {
            if let Event::Unit(unit) = event {
                Some(unit)
            } else {
                None
            }
        })
        .collect())
}

static GOPS: LazyLock<[Vec<Arc<Unit>>; 2]> =
    LazyLock::new(|| ["64x64", "128x64"].map(|size| gop(size).unwrap_or_default()));

/// The timecode and the box's clock are in frames since midnight.
struct Simulation {
    packager: Packager,
    timecode: i64,
    clock: i64,
    format: usize,
    is_polled: bool,
    segments: Vec<Segment>,
    warnings: Vec<String>,
}

impl Simulation {
    fn new(adjust: impl FnOnce(&mut LiveSettings)) -> Simulation {
        assert_eq!(GOPS[0].len(), 25, "ffmpeg made no clip");
        let mut settings = LiveSettings::default();
        settings.audio.clear();
        adjust(&mut settings);
        let packager = Packager::with_settings(settings, GroupClock::default(), true);
        Simulation {
            packager,
            timecode: 9000,
            clock: 9000,
            format: 0,
            is_polled: true,
            segments: Vec::new(),
            warnings: Vec::new(),
        }
    }

    fn by_timecode() -> Simulation {
        Simulation::new(|settings| settings.clock = ClockSource::Timecode)
    }

    fn tick(&mut self, unit: Option<&Unit>) {
        let now =
            SystemTime::UNIX_EPOCH + Duration::from_millis(40 * (MIDNIGHT + self.clock) as u64);
        // A chunked transcode is polled all the time, and any other only when nothing comes.
        if unit.is_none() || self.is_polled {
            self.packager.poll(now);
        }
        if let Some(unit) = unit {
            let mut unit = unit.moved_to(Timecode::new(self.timecode, 25, false));
            unit.arrival = now;
            self.packager.push(unit.into(), now);
        }
        self.timecode += 1;
        self.clock += 1;
        for output in self.packager.take() {
            match output {
                Output::Segment(segment) => self.segments.push(segment),
                Output::Warning(warning) => self.warnings.push(warning),
                _ => {}
            }
        }
    }

    fn send(&mut self, seconds: usize) {
        for unit in GOPS[self.format].iter().cycle().take(25 * seconds) {
            self.tick(Some(unit));
        }
    }

    fn pause(&mut self, seconds: usize) {
        for _ in 0..25 * seconds {
            self.tick(None);
        }
    }

    /// Segment numbers must rise. Gives whether each is filler.
    fn fillers(&self) -> Vec<bool> {
        assert!(
            self.segments
                .is_sorted_by(|a, b| a.outline.number < b.outline.number)
        );
        self.segments
            .iter()
            .map(|segment| segment.outline.is_filler)
            .collect()
    }
}

#[test]
fn the_picture_returns_after_timecode_steps_back() {
    for seconds in [1, 3, 9] {
        let mut simulation = Simulation::by_timecode();
        simulation.send(20);
        simulation.timecode -= 25 * seconds;
        simulation.send(20);
        assert!(
            simulation.fillers().len() >= 14 && !simulation.fillers()[11..].contains(&true),
            "{seconds} s"
        );
    }
}

#[test]
fn a_clock_that_is_set_back_stops_nothing() {
    for pause in [0, 3] {
        let mut simulation = Simulation::new(|_| {});
        simulation.send(10);
        simulation.pause(pause);
        simulation.clock -= 25 * 300;
        simulation.send(10);
        assert!(
            simulation
                .fillers()
                .iter()
                .filter(|is_filler| !**is_filler)
                .count()
                >= 8,
            "{pause} s"
        );
    }
}

#[test]
fn a_change_of_format_inside_a_segment_uses_no_number_twice() {
    let mut simulation = Simulation::by_timecode();
    simulation.send(5);
    simulation.format = 1;
    simulation.send(6);
    assert_eq!(simulation.fillers(), [false; 5]);
}

#[test]
fn a_transcode_follows_a_clock_that_is_set_forward() {
    let mut simulation = Simulation {
        is_polled: false,
        ..Simulation::new(|settings| settings.video = VideoMode::Transcode)
    };
    let mut send_until = |leap: i64, is_done: fn(&Simulation) -> bool| {
        simulation.clock += leap;
        let deadline = Instant::now() + Duration::from_secs(90);
        while !is_done(&simulation) && Instant::now() < deadline {
            simulation.send(1);
            // The real encoder is restarted if it falls eight simulated seconds behind.
            std::thread::sleep(Duration::from_millis(250));
        }
        is_done(&simulation)
    };
    assert!(send_until(0, |simulation| !simulation.segments.is_empty()));
    assert!(send_until(25 * 86_400, |simulation| simulation
        .segments
        .iter()
        .any(
            |segment| segment.start().as_secs() as i64 > MIDNIGHT / 25 + 86_400
        )));
    assert!(
        simulation
            .warnings
            .iter()
            .any(|warning| warning.contains("behind the clock, and jumps ahead"))
    );
    assert!(simulation.fillers().len() > 1);
}

#[test]
fn a_playlist_holds_three_targets_after_a_long_gap() {
    let mut simulation = Simulation::new(|settings| settings.fill = Duration::ZERO);
    simulation.send(10);
    simulation.pause(100);
    simulation.send(3);
    let mut presentation = Presentation::new(Some(Duration::from_secs(30)), Naming::default());
    for segment in &simulation.segments {
        presentation.add(segment);
    }
    let playlist = presentation
        .manifest("video.m3u8", SystemTime::UNIX_EPOCH, None)
        .unwrap();
    assert_eq!(playlist.matches("#EXTINF:2.0").count(), 3, "{playlist}");
}
