//! Decodes sound with a supervised `ffmpeg` child, for the codings that `mxf_sources` cannot.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mxf_sources::{DecoderOutput, DecoderProcess, ExternalCodec, StartDecoder};
use mxf_transcoder::ffmpeg::sound_pipe::{self, DecodedFrame};
use mxf_transcoder::ffmpeg::{FfmpegProcess, Supervisor};

use crate::support::sys;

/// How long the input's thread waits for a child.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// A child that owes frames and gives none for this long has hung.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How often a wait looks whether the child is at work, and how long it may then pause.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_millis(250);
/// FFmpeg says nothing of a bad frame, so the last few may go unanswered until a good one follows.
const MAX_SILENT_FRAMES: usize = 2;
/// After so many failures with no sound between them, nobody waits for a child.
const MAX_FAILURES: u32 = 2;
/// Frames overlap, so a new child is given these again before those that are owed.
const PRIMING_FRAMES: usize = 2;
/// A child that has decoded so many is restarted at once if it fails.
const PROVING_FRAMES: u64 = 100;

/// `ffmpeg` is the program to run.
pub(super) fn ffmpeg_decoders(ffmpeg: &Path) -> Arc<dyn StartDecoder> {
    Arc::new(FfmpegDecoders {
        ffmpeg: ffmpeg.to_owned(),
    })
}

struct FfmpegDecoders {
    ffmpeg: PathBuf,
}

impl StartDecoder for FfmpegDecoders {
    fn start(&self, codec: &ExternalCodec) -> Result<Box<dyn DecoderProcess>, String> {
        let mut decoder = FfmpegDecoder::new(&self.ffmpeg, codec);
        match spawn(&self.ffmpeg, codec) {
            Ok(child) => decoder.supervisor.start(|| Ok(child))?,
            Err(error) if is_lasting(&error) => return Err(cannot_start(&self.ffmpeg, &error)),
            // The first frame tries again.
            Err(_) => {}
        }
        Ok(Box::new(decoder))
    }
}

fn spawn(ffmpeg: &Path, codec: &ExternalCodec) -> io::Result<FfmpegProcess<DecodedFrame>> {
    let (codec_id, config) = match codec {
        ExternalCodec::Adts => ("A_AAC", &[][..]),
        ExternalCodec::Aac(config) => ("A_AAC", &config[..]),
        ExternalCodec::Mp2 => ("A_MPEG/L2", &[][..]),
        ExternalCodec::Ac3 => ("A_AC3", &[][..]),
        ExternalCodec::Eac3 => ("A_EAC3", &[][..]),
    };
    let mut command = Command::new(ffmpeg);
    // A child that has hung would not notice that its input has closed.
    sys::die_with_this_thread(&mut command);
    sound_pipe::spawn(command, codec_id, config)
}

fn is_lasting(error: &io::Error) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), NotFound | NotADirectory | PermissionDenied)
}

fn cannot_start(ffmpeg: &Path, error: &io::Error) -> String {
    format!("cannot start {}: {error}", ffmpeg.display())
}

/// Holds each frame until it is answered, so that a restart leaves no hole. The caller bounds how
/// many it has not taken the answers to, and with that every queue here.
struct FfmpegDecoder {
    ffmpeg: PathBuf,
    codec: ExternalCodec,
    supervisor: Supervisor<DecodedFrame>,
    /// The frames that are not answered yet, with when they came.
    owed: VecDeque<(Bytes, Instant)>,
    /// The last that were decoded.
    priming: VecDeque<Bytes>,
    /// The child's number for the first that is owed.
    next_number: u64,
    outputs: VecDeque<DecoderOutput>,
    /// Since the last sound.
    failures: u32,
    is_closed: bool,
}

impl FfmpegDecoder {
    fn new(ffmpeg: &Path, codec: &ExternalCodec) -> FfmpegDecoder {
        FfmpegDecoder {
            ffmpeg: ffmpeg.to_owned(),
            codec: codec.clone(),
            supervisor: Supervisor::new("sound decoder", TIMEOUT, "hung"),
            owed: VecDeque::new(),
            priming: VecDeque::new(),
            next_number: 0,
            outputs: VecDeque::new(),
            failures: 0,
            is_closed: false,
        }
    }

    /// Without a child, starts one for the frames that are owed, or gives those up.
    fn revive(&mut self) {
        if self.supervisor.is_running() || self.owed.is_empty() {
            return;
        }
        if self.supervisor.is_start_due() {
            self.restart();
        }
        if !self.supervisor.is_running() {
            self.give_up(self.owed.len());
        }
    }

    fn restart(&mut self) {
        let (ffmpeg, codec) = (&self.ffmpeg, &self.codec);
        let start = || spawn(ffmpeg, codec).map_err(|error| cannot_start(ffmpeg, &error));
        if let Err(failure) = self.supervisor.start(start) {
            self.outputs.push_back(DecoderOutput::Failure(failure));
            return;
        }
        self.next_number = self.priming.len() as u64;
        let owed = self.owed.iter().map(|(frame, _)| frame);
        for (number, frame) in (0..).zip(self.priming.iter().chain(owed)) {
            self.supervisor.feed(sound_pipe::frame(number, frame));
        }
        if self.is_closed {
            self.supervisor.close_input();
        }
    }

    fn give_up(&mut self, frames: usize) {
        for _ in self.owed.drain(..frames) {
            self.next_number += 1;
            self.outputs.push_back(DecoderOutput::Lost);
        }
    }

    fn take_sound(&mut self, decoded: DecodedFrame) {
        let Some(skipped) = decoded.number.checked_sub(self.next_number) else {
            return;
        };
        if skipped >= self.owed.len() as u64 {
            return;
        }
        self.give_up(skipped as usize);
        if self.priming.len() == PRIMING_FRAMES {
            self.priming.pop_front();
        }
        self.priming
            .extend(self.owed.pop_front().map(|(frame, _)| frame));
        self.next_number += 1;
        self.failures = 0;
        if decoded.number >= PROVING_FRAMES {
            self.supervisor.reset_backoff();
        }
        self.outputs.push_back(DecoderOutput::Sound {
            sample_rate: decoded.sample_rate,
            channels: decoded.channels,
            samples: decoded.samples,
        });
    }

    fn take_failure(&mut self, failure: String) {
        // A child that was told to end, and ends on a bad frame, has not failed.
        let has_worked = self.failures == 0 && !self.priming.is_empty();
        if self.is_closed && has_worked && self.owed.len() <= MAX_SILENT_FRAMES {
            self.give_up(self.owed.len());
            return;
        }
        self.failures = self.failures.saturating_add(1);
        self.outputs.push_back(DecoderOutput::Failure(failure));
        self.revive();
    }

    fn take(&mut self, received: Result<Option<DecodedFrame>, String>) -> bool {
        match received {
            Ok(Some(decoded)) => self.take_sound(decoded),
            Ok(None) => return false,
            Err(failure) => self.take_failure(failure),
        }
        true
    }

    /// A child that the machine keeps waiting gets until its frames are as old as `TIMEOUT`. A live
    /// input's are nearly that old before it waits at all, so the extra time goes to files.
    fn deserves_more_time(&self, last_busy: Instant) -> bool {
        let oldest = self.owed.front();
        last_busy.elapsed() < MAX_PAUSE && oldest.is_some_and(|(_, came)| came.elapsed() < TIMEOUT)
    }

    fn end_futile_wait(&mut self) {
        if self.owed.len() <= MAX_SILENT_FRAMES {
            self.failures += 1;
            self.give_up(self.owed.len());
        } else {
            let failure = self.supervisor.fail("hung");
            self.take_failure(failure);
        }
    }
}

impl DecoderProcess for FfmpegDecoder {
    fn push(&mut self, frame: Bytes) {
        if self.owed.len() <= MAX_SILENT_FRAMES {
            self.supervisor.reset_timeout();
        }
        let number = self.next_number + self.owed.len() as u64;
        self.supervisor.feed(sound_pipe::frame(number, &frame));
        self.owed.push_back((frame, Instant::now()));
        self.revive();
    }

    fn close(&mut self) {
        self.is_closed = true;
        self.supervisor.close_input();
    }

    fn wait(&mut self, frames: usize) {
        let is_answer = |output: &&DecoderOutput| !matches!(output, DecoderOutput::Failure(_));
        let ready = self.outputs.iter().filter(is_answer).count();
        let may_stay_owed = self.owed.len().saturating_sub(frames.saturating_sub(ready));
        let start = Instant::now();
        let mut last_busy = start;
        while self.owed.len() > may_stay_owed && self.failures < MAX_FAILURES {
            let received = self.supervisor.receive_within(POLL_INTERVAL);
            let has_news = self.take(received);
            if has_news || self.supervisor.is_busy() {
                last_busy = Instant::now();
            }
            let is_late = start.elapsed() + POLL_INTERVAL > MAX_WAIT;
            if is_late && !self.deserves_more_time(last_busy) {
                if !has_news {
                    self.end_futile_wait();
                }
                return;
            }
        }
    }

    fn pop(&mut self) -> Option<DecoderOutput> {
        while self.outputs.is_empty() && !self.owed.is_empty() {
            let owes_frames = self.is_closed || self.owed.len() > MAX_SILENT_FRAMES;
            let received = self.supervisor.receive(false, owes_frames);
            if !self.take(received) {
                break;
            }
        }
        self.outputs.pop_front()
    }
}
