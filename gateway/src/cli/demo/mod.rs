//! `mxfgw demo`: a simulated set feeds the gateway, which pushes to a second one that stands in for
//! the cloud. Everything runs on loopback.

mod encoder;
mod feeds;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use mxf_cloud::PushSettings;
use mxf_klv::{Rate, StreamingMode, Timecode};
use mxf_sources::TriggerChoice;
use mxf_transcoder::Metadata;
use mxf_transcoder::duration::parse as parse_duration;

use super::send;
use crate::app;
use crate::config::{Config, ConfigSource, InputSettings};
use crate::support::{Stop, Threads, log};

const RATE: u16 = 25;
const START_HOUR: u16 = 10;
const CLIP_SECONDS: &str = "20";
/// Camera A rolls for these frames of each pass through its clip.
const TAKE: std::ops::Range<i64> = 50..400;

/// Sends to a URL until it is stopped.
type Device = Box<dyn FnOnce(&str, &Stop) -> Result<()> + Send>;

#[derive(Args)]
pub(super) struct Arguments {
    /// Where the takes go
    #[arg(long, default_value = "demo-takes", value_name = "DIR")]
    record: PathBuf,
    /// Where to serve the pictures
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR")]
    listen: String,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_parser = parse_duration)]
    seconds: Option<Duration>,
}

pub(super) fn demo(arguments: &Arguments) -> Result<()> {
    let (stop, runtime) = Stop::on_signals()?;
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    let rate = Rate::new(RATE.into(), 1).context("no rate")?;
    let start = Timecode::new(0, RATE, false).with_label([START_HOUR, 0, 0, 0]);
    let clips = [
        make_clip(scratch.path(), "testsrc2", 220, start)?,
        make_clip(scratch.path(), "testsrc", 330, start)?,
    ];

    let encoder_pictures = encoder::make_pictures(scratch.path())?;

    let start_gateway = |config: &Config, greeting| {
        app::start(
            ConfigSource::of(config)?,
            Stop::new()?,
            runtime.handle().clone(),
            greeting,
        )
    };
    let cloud = start_gateway(&cloud_config(scratch.path()), "the cloud end")?;
    let cloud_url = cloud.url.clone().unwrap_or_default();
    let running = start_gateway(&set_config(arguments, scratch.path(), &cloud_url), "ready")?;
    let origin = running.url.clone().unwrap_or_default();
    let takes = std::path::absolute(&arguments.record)?;
    print_guide(&origin, &cloud_url, &takes)?;

    let devices = Threads::default();
    let simulate = |input_index: usize, device: Device| {
        let url = running.input_locations()[input_index].clone();
        let stop = stop.clone();
        devices.spawn("demo", &input_index.to_string(), move || {
            device(&url, &stop).inspect_err(|_| stop.raise())
        })
    };
    for (index, clip) in clips.into_iter().enumerate() {
        let is_primary = index == 0;
        let play_clip: Device = Box::new(move |url, stop| {
            send::send_until(&camera(clip, url, is_primary), stop)?;
            Ok(())
        });
        simulate(index, play_clip)?;
    }
    let lens: Device = Box::new(move |url, stop| feeds::lens(url, rate, start, stop));
    simulate(2, lens)?;
    simulate(3, Box::new(feeds::tracker))?;
    simulate(
        4,
        Box::new(move |url, stop| encoder::run(&encoder_pictures, url, stop)),
    )?;
    if let Some(seconds) = arguments.seconds {
        stop.raise_after(runtime.handle(), seconds);
    }
    // The devices stop first, so that the gateway gets their footers.
    let sent = devices.join();
    running.stop();
    let recorded = running.wait();
    cloud.stop();
    recorded.and(sent).and(cloud.wait())
}

fn print_guide(origin: &str, cloud_url: &str, takes: &Path) -> Result<()> {
    log::print(&format!(
        "\nWatch   {origin}\n\
         DASH    {origin}live/cam-a/manifest.mpd\n\
         HLS     {origin}live/cam-a/master.m3u8\n\
         Cloud   {cloud_url}live/cam-a/manifest.mpd\n\
         Takes   {}\n\n\
         Camera A rolls for 14 seconds in every 20. \
         Camera B, the lens and the tracker follow it.\n\
         A third camera sends SRT, in a group of its own. Its running timecode starts each take.\n\
         `mxfgw export` shows a take's lens and tracking values. Ctrl-C stops.\n",
        takes.display()
    ))
}

/// The gateway on the set, which records, serves and pushes.
fn set_config(arguments: &Arguments, scratch: &Path, cloud_url: &str) -> Config {
    let inputs = [
        ("cam-a", "rtp"),
        ("cam-b", "udp"),
        ("lens", "rtp"),
        ("tracker", "freed"),
        ("cam-srt", "srt"),
    ];
    let mut inputs =
        inputs.map(|(name, scheme)| InputSettings::new(name, &format!("{scheme}://127.0.0.1:0")));
    let [.., on_encoder] = &mut inputs;
    on_encoder.group = "encoder".into();
    on_encoder.trigger = TriggerChoice::Timecode;
    let mut config = Config {
        inputs: inputs.into(),
        ..Config::default()
    };
    config.record.dir.clone_from(&arguments.record);
    config.record.merge = true;
    config.http.listen.clone_from(&arguments.listen);
    config.live.metadata = vec![Metadata::Events, Metadata::Notes];
    config.live.chunk = Duration::from_millis(200);
    config.spool.dir = scratch.join("spool");
    let mut to_cloud = PushSettings::new(format!("{cloud_url}ingest/{{input}}"));
    to_cloud.name = "cloud".into();
    to_cloud.direct = true;
    config.destinations.push(to_cloud);
    config
}

/// A second gateway, which only receives.
fn cloud_config(folder: &Path) -> Config {
    let mut config = Config::default();
    config.record.dir.clear();
    config.http.listen = "127.0.0.1:0".into();
    config.ingest.enabled = true;
    config.ingest.dir = folder.join("received");
    config.ingest.keep = Duration::from_secs(300);
    config
}

fn camera(file: PathBuf, url: &str, is_primary: bool) -> send::Arguments {
    send::Arguments {
        file,
        url: url.into(),
        mode: if is_primary {
            StreamingMode::Segmented
        } else {
            StreamingMode::Continuous
        },
        take: if is_primary { vec![TAKE] } else { Vec::new() },
        idle: !is_primary,
        secondary: !is_primary,
        seconds: Duration::from_secs(1),
        speed: None,
        payload: 1400,
        sdp: None,
        repeat: true,
    }
}

/// A test picture, with a beep each second. Both cameras get the same GOP, so that one index suits
/// both when merged.
fn make_clip(folder: &Path, pattern: &str, pitch: u32, start: Timecode) -> Result<PathBuf> {
    let path = folder.join(pattern).with_extension("mxf");
    let picture = format!("{pattern}=size=960x540:rate={RATE}");
    let sound = format!("sine=frequency={pitch}:beep_factor=4:sample_rate=48000");
    let output = Command::new("ffmpeg")
        .args(["-nostdin", "-v", "error"])
        .args(["-f", "lavfi", "-i", &picture])
        .args(["-f", "lavfi", "-i", &sound])
        .args(["-t", CLIP_SECONDS])
        .args(["-c:v", "libx264", "-preset", "veryfast"])
        .args(["-pix_fmt", "yuv420p", "-g", &RATE.to_string()])
        .args(["-sc_threshold", "0", "-b_strategy", "0"])
        .args(["-c:a", "pcm_s24le", "-ac", "2"])
        .args(["-timecode", &start.to_string()])
        .arg(&path)
        .stdout(Stdio::null())
        .output()
        .context("the demo needs ffmpeg to make its cameras' clips")?;
    ensure!(
        output.status.success(),
        "ffmpeg could not make the demo's clips: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(path)
}
