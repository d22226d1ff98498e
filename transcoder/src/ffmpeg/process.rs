//! One `ffmpeg` process. Threads serve its pipes, so no call here waits on it for long.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use bytes::Bytes;

/// A longer line of the log is read in pieces.
const MAX_LOG_LINE: u64 = 400;
/// By default FFmpeg reads seconds of input before it writes anything.
const COMMON_ARGUMENTS: [&str; 7] = [
    "-nostdin",
    "-v",
    "error",
    "-probesize",
    "32",
    "-analyzeduration",
    "0",
];

/// Splits a line of arguments, none of which contains a space.
pub(crate) fn split_arguments(line: &str) -> Vec<String> {
    line.split(' ').map(String::from).collect()
}

/// A running `ffmpeg`, whose output is read as frames of type `T`.
pub struct FfmpegProcess<T> {
    process: process::Child,
    input: Option<Sender<Bytes>>,
    frames: Receiver<T>,
    /// The end of its log, which is sent once the log has closed.
    log_tail: Receiver<String>,
}

impl<T: Send + 'static> FfmpegProcess<T> {
    /// `read` takes the next frame from the process's output.
    pub(crate) fn spawn(
        ffmpeg: &Path,
        arguments: &[String],
        read: impl FnMut(&mut BufReader<ChildStdout>) -> Option<T> + Send + 'static,
    ) -> Result<FfmpegProcess<T>, String> {
        FfmpegProcess::try_spawn(Command::new(ffmpeg), arguments, "pipe:1", read)
            .map_err(|error| format!("cannot start {}: {error}", ffmpeg.display()))
    }

    /// `output` must lead to standard output.
    pub(super) fn try_spawn(
        mut ffmpeg: Command,
        arguments: &[String],
        output: &str,
        mut read: impl FnMut(&mut BufReader<ChildStdout>) -> Option<T> + Send + 'static,
    ) -> io::Result<FfmpegProcess<T>> {
        let mut process = ffmpeg
            .args(COMMON_ARGUMENTS)
            .args(arguments)
            .args(["-flush_packets", "1", output])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Ctrl-C is for the gateway, which then lets the encoder finish.
            .process_group(0)
            .spawn()?;
        let stdin = process.stdin.take();
        let stdout = process.stdout.take();
        let stderr = process.stderr.take();
        let (input, input_receiver) = mpsc::channel::<Bytes>();
        let (frame_sender, frames) = mpsc::channel();
        let (log_sender, log_tail) = mpsc::channel();
        // From here on, an early return drops `child`, which ends the process.
        let child = FfmpegProcess {
            process,
            input: Some(input),
            frames,
            log_tail,
        };
        let (Some(mut stdin), Some(stdout), Some(stderr)) = (stdin, stdout, stderr) else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };

        let named = |name: &str| thread::Builder::new().name(name.into());
        named("ffmpeg-in").spawn(move || {
            for bytes in &input_receiver {
                if stdin.write_all(&bytes).is_err() {
                    break;
                }
            }
        })?;
        named("ffmpeg-out").spawn(move || {
            let mut stdout = BufReader::new(stdout);
            while let Some(frame) = read(&mut stdout) {
                if frame_sender.send(frame).is_err() {
                    break;
                }
            }
        })?;
        named("ffmpeg-log").spawn(move || log_sender.send(last_lines(stderr)))?;
        Ok(child)
    }
}

impl<T> FfmpegProcess<T> {
    /// If the process has died, [`FfmpegProcess::frame`] will say so.
    pub(crate) fn feed(&self, bytes: impl Into<Bytes>) {
        if let Some(input) = &self.input {
            let _ = input.send(bytes.into());
        }
    }

    /// The encoder gives out what it holds, and ends.
    pub(crate) fn close_input(&mut self) {
        self.input = None;
    }

    pub(crate) fn frame(&self, wait: Duration) -> Result<T, RecvTimeoutError> {
        self.frames.recv_timeout(wait)
    }

    /// Whether one of its threads is running, or is waiting for a CPU or the disk.
    pub(crate) fn is_busy(&self) -> bool {
        let Ok(threads) = fs::read_dir(format!("/proc/{}/task", self.process.id())) else {
            return false;
        };
        threads.flatten().any(|thread| {
            let status = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
            let state = status.rsplit(") ").next().unwrap_or_default();
            state.starts_with(['R', 'D'])
        })
    }

    /// Ends the process, and returns its exit status with the last lines of its log.
    pub(crate) fn exit_report(mut self) -> String {
        let status = match self.kill() {
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        let log_tail = self
            .log_tail
            .recv_timeout(Duration::from_millis(200))
            .unwrap_or_default();
        if log_tail.is_empty() {
            status
        } else {
            format!("{status}: {log_tail}")
        }
    }

    fn kill(&mut self) -> io::Result<process::ExitStatus> {
        self.process.kill()?;
        self.process.wait()
    }
}

impl<T> Drop for FfmpegProcess<T> {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}

/// The last three lines, because FFmpeg's very last often says only that something failed.
fn last_lines(log: impl Read) -> String {
    let mut log = BufReader::new(log);
    let mut lines = Vec::new();
    loop {
        let mut line = Vec::new();
        let Ok(1..) = (&mut log).take(MAX_LOG_LINE).read_until(b'\n', &mut line) else {
            return lines.join("; ");
        };
        lines.push(String::from_utf8_lossy(&line).trim().to_owned());
        if lines.len() > 3 {
            lines.remove(0);
        }
    }
}
