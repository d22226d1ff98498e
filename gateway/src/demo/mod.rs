//! `mxfgw demo`: a simulated camera into the gateway, all on loopback.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use mxf_klv::StreamingMode;

use crate::config::{Config, Input, parse_duration};
use crate::stop::Stop;
use crate::{log, run, send};

const CLIP_SECONDS: &str = "20";
/// The camera rolls for these frames of each pass through its clip.
const TAKE: std::ops::Range<i64> = 50..400;

#[derive(Args)]
pub(crate) struct Arguments {
    /// Where the takes go
    #[arg(long, default_value = "demo-takes", value_name = "DIR")]
    record: PathBuf,
    /// Where to serve the picture
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR")]
    listen: String,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_parser = parse_duration)]
    seconds: Option<Duration>,
}

pub(crate) fn demo(arguments: &Arguments) -> Result<()> {
    let (stop, runtime) = Stop::on_signals()?;
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    let clip = scratch.path().join("camera.mxf");
    make_clip(&clip)?;

    let mut config = Config { inputs: vec![Input::new("cam", "rtp://127.0.0.1:0")], ..Config::default() };
    config.record.dir.clone_from(&arguments.record);
    config.http.listen.clone_from(&arguments.listen);
    let running = run::start(config, Stop::new()?, runtime.handle().clone())?;
    let origin = running.origin.unwrap_or_default();
    let takes = std::path::absolute(&arguments.record)?;
    log::print(&format!(
        "\nWatch   {origin}\nDASH    {origin}live/cam/manifest.mpd\nHLS     {origin}live/cam/master.m3u8\nTakes   {}\n\n\
         The camera rolls for 14 seconds in every 20. Ctrl-C stops.\n",
        takes.display()
    ))?;

    let camera = send::Arguments {
        file: clip,
        url: running.inputs[0].clone(),
        mode: StreamingMode::Segmented,
        take: vec![TAKE],
        idle: false,
        secondary: false,
        seconds: Duration::from_secs(1),
        speed: None,
        payload: 1400,
        repeat: true,
    };
    if let Some(seconds) = arguments.seconds {
        stop.raise_after(runtime.handle(), seconds);
    }
    // The camera stops first, so that the gateway gets its footer.
    let sent = send::send_until(&camera, &stop);
    running.gateway.stop.raise();
    running.gateway.workers.join().and(sent.map(drop))
}

/// A test picture, with a beep each second.
fn make_clip(path: &Path) -> Result<()> {
    let made = Command::new("ffmpeg")
        .args(["-nostdin", "-v", "error", "-f", "lavfi", "-i", "testsrc2=size=960x540:rate=25"])
        .args(["-f", "lavfi", "-i", "sine=frequency=220:beep_factor=4:sample_rate=48000", "-t", CLIP_SECONDS])
        .args(["-c:v", "libx264", "-preset", "veryfast", "-pix_fmt", "yuv420p", "-g", "25", "-sc_threshold", "0"])
        .args(["-c:a", "pcm_s24le", "-ac", "2", "-timecode", "10:00:00:00", "-f", "mxf"])
        .arg(path)
        .stdout(Stdio::null())
        .output()
        .context("the demo needs ffmpeg to make its camera's clip")?;
    ensure!(
        made.status.success(),
        "ffmpeg could not make the demo's clip: {}",
        String::from_utf8_lossy(&made.stderr).trim()
    );
    Ok(())
}
