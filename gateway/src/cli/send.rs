//! `mxfgw send`: an OP1a file as an MXF Live stream.

use std::ops::Range;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use clap::Args;
use mxf_klv::{Event, Identity, LiveFlags, StreamWriter, StreamingMode, Timecode, Unit};
use mxf_transcoder::duration::parse as parse_duration;
use tracing::{info, warn};
use uuid::Uuid;

use crate::config::{Address, Endpoint, Role, UsageError, without_secrets, write_sdp};
use crate::inputs::{Received, UnitSource, open_source, plain_options};
use crate::outputs::StreamSender;
use crate::support::Stop;
use crate::support::log::Throttle;

/// MXF Live, table 3.
const GENERATION_FROM_FILE: u32 = 1;

#[derive(Args, Clone)]
pub(super) struct Arguments {
    /// A frame-wrapped OP1a file
    pub file: PathBuf,
    /// udp://, rtp://, tcp:// or srt:// with the receiver's address; an SDP file; or a file to
    /// create, or - for standard output
    pub url: String,
    /// 0 or continuous, 1 or segmented, 2 or intermittent
    #[arg(long, default_value = "continuous", value_parser = parse_mode)]
    pub mode: StreamingMode,
    /// Frames of interest, from FIRST up to but not including END; each end moves on to a key frame
    /// [default: all]
    #[arg(long, value_name = "FIRST-END", value_parser = parse_take)]
    pub take: Vec<Range<i64>>,
    /// Flag nothing as of interest
    #[arg(long, conflicts_with = "take")]
    pub idle: bool,
    /// Clear the primary flag
    #[arg(long)]
    pub secondary: bool,
    /// How often the header is repeated, from 1 to 60 seconds
    #[arg(long, default_value = "1", value_parser = parse_partition)]
    pub seconds: Duration,
    /// A multiple of real time; 0 for no pacing [default: 1, or 0 to a file]
    #[arg(long, value_parser = parse_speed)]
    pub speed: Option<f64>,
    /// The largest datagram, in bytes, unless the URL has a pkt_size
    #[arg(long, default_value_t = 1400, value_parser = clap::value_parser!(u16).range(64..=65_507))]
    pub payload: u16,
    /// Write an SDP file that describes an rtp:// stream
    #[arg(long, value_name = "FILE")]
    pub sdp: Option<PathBuf>,
    /// Start again at the end, with the timecode running on
    #[arg(long = "loop")]
    pub repeat: bool,
}

fn parse_mode(text: &str) -> Result<StreamingMode, String> {
    let named = ["continuous", "segmented", "intermittent"]
        .iter()
        .position(|name| *name == text);
    let code = named.map(|code| code as u64).or(text.parse().ok());
    code.and_then(StreamingMode::from_code)
        .ok_or_else(|| "there is no such mode".into())
}

fn parse_take(text: &str) -> Result<Range<i64>, String> {
    let take = text
        .split_once('-')
        .and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    take.filter(|take| !take.is_empty())
        .ok_or_else(|| "expected two rising frame numbers, as in 50-125".into())
}

fn parse_partition(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(60);
    let duration = parse_duration(text)?;
    if !allowed.contains(&duration) {
        return Err("MXF Live allows 1 to 60 seconds".into());
    }
    Ok(duration)
}

fn parse_speed(text: &str) -> Result<f64, String> {
    match text.parse() {
        Ok(speed) if speed == 0.0 || (0.01..=1000.0).contains(&speed) => Ok(speed),
        _ => Err("expected 0, or a number from 0.01 to 1000".into()),
    }
}

pub(super) fn send(arguments: &Arguments) -> Result<()> {
    let (stop, _runtime) = Stop::on_signals()?;
    let frames = send_until(arguments, &stop)?;
    info!("sent {frames} frames");
    Ok(())
}

/// Returns the number of frames played.
pub(super) fn send_until(arguments: &Arguments, stop: &Stop) -> Result<i64> {
    let target = Endpoint::parse(&arguments.url).map_err(UsageError)?;
    if let Some(unused) = target.unused_options(Role::Sender) {
        warn!("{unused}");
    }
    let open = || open_source(&Endpoint::File(arguments.file.clone()), plain_options());
    let mut input = open()?;
    if let Some(path) = &arguments.sdp {
        write_sdp(&target, path)?;
    }
    let sender = match &target {
        Endpoint::Tcp(address) if address.listens => wait_for_receiver(address, stop)?,
        Endpoint::Srt(address) => StreamSender::open_srt(address, arguments.payload.into(), stop)?,
        _ => Some(StreamSender::open(&target, arguments.payload.into(), None)?),
    };
    let Some(sender) = sender else { return Ok(0) };
    let identity = Identity::new(Uuid::new_v4().into_bytes(), SystemTime::now());
    let default_speed = match target {
        Endpoint::File(_) => 0.0,
        _ => 1.0,
    };
    let mut player = FilePlayer {
        arguments,
        sender,
        writer: StreamWriter::new(identity, arguments.seconds),
        speed: arguments.speed.unwrap_or(default_speed),
        started: None,
        played: Duration::ZERO,
        frames: 0,
        next_timecode: None,
    };
    let mut outcome = player.play(input.as_mut(), stop);
    while outcome.is_ok() && arguments.repeat && !stop.is_raised() {
        outcome = open().and_then(|mut input| player.play(input.as_mut(), stop));
    }
    let footer = player.writer.finish();
    // The footer is sent even after a failure.
    let footer_sent = player.sender.send(&footer, player.played, None);
    let delivered = footer_sent.and_then(|()| player.sender.flush());
    outcome?;
    delivered.with_context(|| cannot_send(arguments))?;
    Ok(player.frames)
}

fn cannot_send(arguments: &Arguments) -> String {
    format!("cannot send to {}", without_secrets(&arguments.url))
}

/// Returns `None` if `stop` comes first.
fn wait_for_receiver(address: &Address, stop: &Stop) -> Result<Option<StreamSender>> {
    let listener = address.listen_tcp()?;
    info!(
        "ready: waiting for a receiver on tcp://{}",
        listener.local_addr()?
    );
    while !stop.is_raised() {
        if stop.wait(&[listener.as_fd()], None)?.is_some() {
            let (stream, _) = listener.accept()?;
            return Ok(Some(StreamSender::over(stream, None)?));
        }
    }
    Ok(None)
}

struct FilePlayer<'a> {
    arguments: &'a Arguments,
    sender: StreamSender,
    writer: StreamWriter,
    speed: f64,
    started: Option<Instant>,
    /// How long the frames so far last.
    played: Duration,
    frames: i64,
    next_timecode: Option<Timecode>,
}

impl FilePlayer<'_> {
    /// One pass through the file.
    fn play(&mut self, input: &mut dyn UnitSource, stop: &Stop) -> Result<()> {
        let mut faults = Throttle::new(input.location().into());
        let first_frame = self.frames;
        let is_repeat = first_frame > 0;
        let mut has_more = true;
        while has_more {
            has_more = input.advance(stop)?;
            while let Some(received) = input.next_received() {
                let Received::Event(event) = received else {
                    continue;
                };
                match event {
                    Event::Unit(unit) => {
                        let moved = match self.next_timecode {
                            Some(timecode) if is_repeat => Some(unit.moved_to(timecode)),
                            _ => None,
                        };
                        let position = self.frames - first_frame;
                        let sent = self.send_unit(moved.as_ref().unwrap_or(&unit), position);
                        sent.with_context(|| cannot_send(self.arguments))?;
                        // Stopping inside a run of reordered pictures would leave a hole.
                        if stop.is_raised() && unit.picture.completes_order {
                            return Ok(());
                        }
                    }
                    Event::Generic(piece) => self.writer.push_generic(&piece),
                    Event::Fault(fault) if input.has_header() && !is_repeat => {
                        faults.warn(fault.kind(), fault)
                    }
                    _ => {}
                }
            }
        }
        if stop.is_raised() {
            Ok(())
        } else {
            input.require_units()
        }
    }

    fn send_unit(&mut self, unit: &Unit, position: i64) -> std::io::Result<()> {
        let Arguments {
            mode,
            take,
            idle,
            secondary,
            ..
        } = self.arguments;
        let interest =
            !idle && (take.is_empty() || take.iter().any(|take| take.contains(&position)));
        let is_first_pass = self.frames == position;
        let is_take_boundary = take
            .iter()
            .any(|take| take.start == position || take.end == position);
        if is_first_pass && is_take_boundary && !unit.picture.is_key() {
            warn!("frame {position} is not a key frame; the flag changes at the next one");
        }
        let flags = LiveFlags {
            interest: Some(interest),
            generation: Some(GENERATION_FROM_FILE),
            primary: Some(!secondary),
            mode: Some(*mode),
        };
        let triplets = self.writer.push(unit, flags);

        let rate = unit.header.format().rate;
        let started = *self.started.get_or_insert_with(Instant::now);
        let media_time = self.played;
        self.played += rate.duration_of(self.frames + 1) - rate.duration_of(self.frames);
        self.frames += 1;
        self.next_timecode = Some(unit.timecode.plus(1));
        let due = |time: Duration| started + time.div_f64(self.speed);
        let pacing = if self.speed > 0.0 {
            Some(due(media_time)..due(self.played))
        } else {
            None
        };
        self.sender.send(&triplets, media_time, pacing)
    }
}
