//! One `ffmpeg` process that turns PCM into AAC frames. Threads serve its pipes, so no call here waits on it for long.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

const ADTS_HEADER: usize = 7;
const LONGEST_COMPLAINT: u64 = 400;

/// How to start an encoder.
#[derive(Clone)]
pub(crate) struct Recipe {
    pub ffmpeg: PathBuf,
    pub sample_rate: u32,
    pub channels: usize,
    pub bitrate: u32,
}

pub(super) struct Child {
    process: process::Child,
    input: Option<Sender<Vec<u8>>>,
    frames: Receiver<Bytes>,
    complaint: Arc<Mutex<String>>,
}

impl Child {
    pub(super) fn spawn(recipe: &Recipe) -> io::Result<Child> {
        let mut process = Command::new(&recipe.ffmpeg)
            // By default FFmpeg reads seconds of input before it writes anything.
            .args(["-nostdin", "-v", "error", "-probesize", "32", "-analyzeduration", "0", "-f", "s32le"])
            .args(["-ar", &recipe.sample_rate.to_string(), "-ac", &recipe.channels.to_string(), "-i", "pipe:0"])
            .args(["-c:a", "aac", "-b:a", &recipe.bitrate.to_string(), "-flush_packets", "1", "-f", "adts", "pipe:1"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Ctrl-C is for the gateway, which then lets the encoder finish.
            .process_group(0)
            .spawn()?;
        let pipes = (process.stdin.take(), process.stdout.take(), process.stderr.take());
        let ((input, pcm), (output, frames)) = (mpsc::channel::<Vec<u8>>(), mpsc::channel());
        let child = Child { process, input: Some(input), frames, complaint: Arc::default() };
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else { return Err(io::ErrorKind::BrokenPipe.into()) };

        let named = |name: &str| thread::Builder::new().name(name.into());
        named("aac-in").spawn(move || pcm.iter().try_for_each(|bytes| stdin.write_all(&bytes)))?;
        named("aac-out").spawn(move || {
            let mut stdout = BufReader::new(stdout);
            while read_adts(&mut stdout).is_some_and(|frame| output.send(frame).is_ok()) {}
        })?;
        let complaint = child.complaint.clone();
        named("aac-log").spawn(move || {
            let (mut stderr, mut line) = (BufReader::new(stderr), Vec::new());
            while (&mut stderr).take(LONGEST_COMPLAINT).read_until(b'\n', &mut line).is_ok_and(|read| read > 0) {
                *complaint.lock() = String::from_utf8_lossy(&std::mem::take(&mut line)).trim().to_owned();
            }
        })?;
        Ok(child)
    }

    /// If the process has died, [`Child::frame`] will say so.
    pub(super) fn feed(&self, pcm: Vec<u8>) {
        if let Some(input) = &self.input {
            drop(input.send(pcm));
        }
    }

    /// The encoder gives out what it holds, and ends.
    pub(super) fn close_input(&mut self) {
        self.input = None;
    }

    pub(super) fn frame(&self, wait: Duration) -> Result<Bytes, RecvTimeoutError> {
        self.frames.recv_timeout(wait)
    }

    /// Ends the process, and says how it ended and what it last complained of.
    pub(super) fn epitaph(mut self) -> String {
        let status = self.end().map_or_else(|error| error.to_string(), |status| status.to_string());
        match self.complaint.lock().as_str() {
            "" => status,
            complaint => format!("{status}: {complaint}"),
        }
    }

    fn end(&mut self) -> io::Result<process::ExitStatus> {
        self.process.kill().and_then(|()| self.process.wait())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        drop(self.end());
    }
}

/// The raw frame inside the next ADTS frame (ISO/IEC 14496-3, 1.A.2.2).
fn read_adts(from: &mut impl Read) -> Option<Bytes> {
    let mut header = [0; ADTS_HEADER];
    from.read_exact(&mut header).ok().filter(|()| header[..2] == [0xff, 0xf1])?;
    let length = usize::from(header[3] & 3) << 11 | usize::from(header[4]) << 3 | usize::from(header[5] >> 5);
    let mut frame = vec![0; length.checked_sub(ADTS_HEADER)?];
    from.read_exact(&mut frame).ok()?;
    Some(frame.into())
}
