//! An RTSP server that we call, over TCP, and call again whenever it fails.

mod aac;
mod call;
mod demuxer;
mod failure;
mod format;
mod fuzzing;
mod handshake;
mod nal;
mod packet;
mod playback;
#[cfg(test)]
mod tests;
mod timeline;

use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::call::{BATCH, Call, CallEvent};
use self::failure::Failure;
pub(crate) use self::fuzzing::fuzz;
use self::handshake::Tracks;
use self::playback::Playback;
use super::retry::Retry;
use super::transport::{Flow, StreamSink, Transport};
use crate::config::RtspAddress;
use crate::support::Stop;

const LONGEST_HANDSHAKE: Duration = Duration::from_secs(8);
/// How often a quiet call's time limits are looked at.
const TICK: Duration = Duration::from_millis(250);
/// Enough reads to empty a socket's buffer.
const LAST_READS: usize = 32;

struct RtspTransport {
    address: RtspAddress,
    location: String,
    call: Option<Call>,
    called_at: Instant,
    playback: Option<Playback>,
    /// False once the server has replied to PLAY without it.
    has_rtp_info: bool,
    retry: Retry,
    /// Whether the last line in the log says that the server has failed.
    seems_down: bool,
    is_behind: bool,
}

/// It calls only when it is first read, so a camera that is switched off is no error here.
pub(super) fn open(address: &RtspAddress) -> Result<Box<dyn Transport>> {
    Ok(Box::new(RtspTransport {
        address: address.clone(),
        location: address.location(),
        call: None,
        called_at: Instant::now(),
        playback: None,
        has_rtp_info: true,
        retry: Retry::default(),
        seems_down: false,
        is_behind: false,
    }))
}

impl RtspTransport {
    /// Hands over what the call brings within `timeout`.
    fn receive(
        &mut self,
        sink: &mut StreamSink,
        stop: Option<&Stop>,
        timeout: Duration,
    ) -> Result<Flow, Failure> {
        let Some(call) = &mut self.call else {
            return Ok(Flow::Silent);
        };
        let events = call.read(stop, timeout);
        self.is_behind = events.len() == BATCH;
        let now = Instant::now();
        let mut flow = Flow::Silent;
        for event in events {
            match event {
                CallEvent::Playing(tracks) => self.start_playback(tracks, sink, now),
                CallEvent::Packet(packet) => {
                    if let Some(playback) = &mut self.playback
                        && playback.take(packet, sink, now)
                    {
                        flow = Flow::Heard;
                    }
                }
                CallEvent::Failed(failure) => return Err(failure),
            }
        }
        match &self.playback {
            Some(playback) => playback.failure(now).map_or(Ok(flow), Err),
            None if now - self.called_at < LONGEST_HANDSHAKE => Ok(flow),
            None => Err(Failure::NoAnswer(LONGEST_HANDSHAKE)),
        }
    }

    fn start_playback(&mut self, tracks: Tracks, sink: &mut StreamSink, now: Instant) {
        if self.retry.is_new("playing") {
            self.announce(sink);
        }
        if let Some(name) = &tracks.refused_sound
            && self.retry.is_new("refused sound")
        {
            let text = format!(
                "{}: cannot take the sound, which is {name}: set the camera to AAC, G.711 or L16",
                self.location
            );
            sink.warn("sound codec", text);
        }
        self.playback = Some(Playback::new(tracks, self.has_rtp_info, now));
    }

    fn announce(&mut self, sink: &mut StreamSink) {
        sink.info(format!("{} is playing", self.location));
        self.seems_down = false;
    }

    fn hang_up(&mut self, sink: &mut StreamSink) {
        if let Some(playback) = self.playback.take() {
            playback.finish(sink);
        }
        self.call = None;
        self.is_behind = false;
    }

    fn fail(&mut self, failure: &Failure, sink: &mut StreamSink) {
        self.hang_up(sink);
        if self.has_rtp_info && failure.is_lack_of_rtp_info() {
            self.has_rtp_info = false;
            return;
        }
        self.retry
            .note_failure(Instant::now(), failure.longest_pause());
        let (kind, cause) = failure.describe(&self.address);
        if self.retry.is_new(&cause) {
            let text = format!("{}: {cause}; calling again until it works", self.location);
            sink.warn(kind, text);
            self.seems_down = true;
        }
    }
}

impl Transport for RtspTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        timeout: Option<Duration>,
    ) -> io::Result<Flow> {
        let timeout = timeout.unwrap_or(TICK);
        if self.call.is_none() {
            let pause = self.retry.wait(Instant::now());
            if !pause.is_zero() {
                // `poll` counts whole milliseconds.
                stop.wait(&[], Some(timeout.min(pause + Duration::from_millis(1))))?;
                return Ok(Flow::Silent);
            }
            self.called_at = Instant::now();
            match Call::new(&self.address, self.has_rtp_info) {
                Ok(call) => self.call = Some(call),
                Err(error) => self.fail(&Failure::System(error), sink),
            }
        }
        match self.receive(sink, Some(stop), timeout) {
            Ok(flow) => {
                let has_recovered = flow == Flow::Heard && self.retry.note_working(Instant::now());
                if has_recovered && self.seems_down {
                    self.announce(sink);
                }
                Ok(flow)
            }
            Err(failure) => {
                self.fail(&failure, sink);
                Ok(Flow::Silent)
            }
        }
    }

    fn is_behind(&self) -> bool {
        self.is_behind
    }

    fn close(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        for _ in 0..LAST_READS {
            let flow = self.receive(sink, None, Duration::from_millis(1));
            if !matches!(flow, Ok(Flow::Heard)) {
                break;
            }
        }
        self.hang_up(sink);
        Ok(())
    }
}
