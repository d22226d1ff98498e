//! One `ffmpeg` process. Threads serve its pipes, so no call here waits on it for long.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;

const LONGEST_COMPLAINT: u64 = 400;
/// By default FFmpeg reads seconds of input before it writes anything.
const OPENING: [&str; 7] = [
    "-nostdin",
    "-v",
    "error",
    "-probesize",
    "32",
    "-analyzeduration",
    "0",
];

const PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(30));

/// Arguments, none of which holds a space.
pub(crate) fn words(line: &str) -> Vec<String> {
    line.split(' ').map(String::from).collect()
}

/// Spaces out the restarts of a child that keeps failing.
#[derive(Default)]
pub(crate) struct Backoff {
    pause: Duration,
    next_try: Option<Instant>,
}

impl Backoff {
    pub(crate) fn fail(&mut self) {
        self.next_try = Some(Instant::now() + self.pause);
        self.pause = (self.pause * 4).clamp(PAUSES.0, PAUSES.1);
    }

    /// The child has shown that it works.
    pub(crate) fn reset(&mut self) {
        self.pause = Duration::ZERO;
    }

    pub(crate) fn is_due(&self) -> bool {
        self.next_try.is_none_or(|next| next <= Instant::now())
    }
}

/// It gives out frames of type `T`.
pub(crate) struct Child<T> {
    process: process::Child,
    input: Option<Sender<Bytes>>,
    frames: Receiver<T>,
    complaint: Receiver<String>,
}

impl<T: Send + 'static> Child<T> {
    /// `read` takes the next frame from the process's output.
    pub(crate) fn spawn(
        ffmpeg: &Path,
        arguments: &[String],
        read: impl FnMut(&mut BufReader<ChildStdout>) -> Option<T> + Send + 'static,
    ) -> Result<Child<T>, String> {
        Child::try_spawn(ffmpeg, arguments, read)
            .map_err(|error| format!("cannot start {}: {error}", ffmpeg.display()))
    }

    fn try_spawn(
        ffmpeg: &Path,
        arguments: &[String],
        mut read: impl FnMut(&mut BufReader<ChildStdout>) -> Option<T> + Send + 'static,
    ) -> io::Result<Child<T>> {
        let mut process = Command::new(ffmpeg)
            .args(OPENING)
            .args(arguments)
            .args(["-flush_packets", "1", "pipe:1"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Ctrl-C is for the gateway, which then lets the encoder finish.
            .process_group(0)
            .spawn()?;
        let pipes = (
            process.stdin.take(),
            process.stdout.take(),
            process.stderr.take(),
        );
        let ((input, fed), (output, frames)) = (mpsc::channel::<Bytes>(), mpsc::channel());
        let (complain, complaint) = mpsc::channel();
        let child = Child {
            process,
            input: Some(input),
            frames,
            complaint,
        };
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };

        let named = |name: &str| thread::Builder::new().name(name.into());
        named("ffmpeg-in")
            .spawn(move || fed.iter().try_for_each(|bytes| stdin.write_all(&bytes)))?;
        named("ffmpeg-out").spawn(move || {
            let mut stdout = BufReader::new(stdout);
            while read(&mut stdout).is_some_and(|frame| output.send(frame).is_ok()) {}
        })?;
        named("ffmpeg-log").spawn(move || complain.send(last_lines(stderr)))?;
        Ok(child)
    }
}

impl<T> Child<T> {
    /// If the process has died, [`Child::frame`] will say so.
    pub(crate) fn feed(&self, bytes: impl Into<Bytes>) {
        if let Some(input) = &self.input {
            drop(input.send(bytes.into()));
        }
    }

    /// The encoder gives out what it holds, and ends.
    pub(crate) fn close_input(&mut self) {
        self.input = None;
    }

    pub(crate) fn frame(&self, wait: Duration) -> Result<T, RecvTimeoutError> {
        self.frames.recv_timeout(wait)
    }

    /// Ends the process, and says how it ended and what it last complained of.
    pub(crate) fn epitaph(mut self) -> String {
        let status = self
            .end()
            .map_or_else(|error| error.to_string(), |status| status.to_string());
        match self
            .complaint
            .recv_timeout(Duration::from_millis(200))
            .unwrap_or_default()
            .as_str()
        {
            "" => status,
            complaint => format!("{status}: {complaint}"),
        }
    }

    fn end(&mut self) -> io::Result<process::ExitStatus> {
        self.process.kill().and_then(|()| self.process.wait())
    }
}

impl<T> Drop for Child<T> {
    fn drop(&mut self) {
        drop(self.end());
    }
}

/// FFmpeg's very last line often says only that something failed.
fn last_lines(log: impl Read) -> String {
    let (mut log, mut line, mut last) = (BufReader::new(log), Vec::new(), Vec::new());
    while (&mut log)
        .take(LONGEST_COMPLAINT)
        .read_until(b'\n', &mut line)
        .is_ok_and(|read| read > 0)
    {
        last.push(
            String::from_utf8_lossy(&std::mem::take(&mut line))
                .trim()
                .to_owned(),
        );
        last.drain(..last.len().saturating_sub(3));
    }
    last.join("; ")
}
