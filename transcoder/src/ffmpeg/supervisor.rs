//! Watches an `ffmpeg` child, and spaces out its restarts when it keeps failing.

use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::process::FfmpegProcess;

/// The first restart is immediate. After that, the delay grows fourfold between these limits.
const MIN_RESTART_DELAY: Duration = Duration::from_millis(10);
const MAX_RESTART_DELAY: Duration = Duration::from_secs(30);

/// Holds at most one child, whose output is read as frames of type `T`.
///
/// Each error is a message for the operator. After one there is no child, and the owner starts
/// another when [`Supervisor::is_start_due`], because only it knows where a stream can resume.
pub struct Supervisor<T> {
    /// What messages call the child, such as "transcoder".
    name: &'static str,
    /// What they say of a child that has timed out, such as "hung".
    timeout_symptom: &'static str,
    timeout: Duration,
    child: Option<FfmpegProcess<T>>,
    last_progress: Instant,
    restart_delay: Duration,
    next_start: Option<Instant>,
}

impl<T> Supervisor<T> {
    /// A child that owes frames and gives none for `timeout` has failed.
    pub fn new(
        name: &'static str,
        timeout: Duration,
        timeout_symptom: &'static str,
    ) -> Supervisor<T> {
        Supervisor {
            name,
            timeout_symptom,
            timeout,
            child: None,
            last_progress: Instant::now(),
            restart_delay: Duration::ZERO,
            next_start: None,
        }
    }

    /// Whether there is a child. It may have ended since it was last asked for a frame.
    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    /// Whether there is no child, and the delay after the last failure has passed.
    pub fn is_start_due(&self) -> bool {
        !self.is_running() && self.next_start.is_none_or(|next| next <= Instant::now())
    }

    /// Starts a child with `spawn`, whether or not that is due.
    pub fn start(
        &mut self,
        spawn: impl FnOnce() -> Result<FfmpegProcess<T>, String>,
    ) -> Result<(), String> {
        match spawn() {
            Ok(child) => {
                self.child = Some(child);
                self.reset_timeout();
                Ok(())
            }
            Err(cause) => {
                self.back_off();
                Err(cause)
            }
        }
    }

    /// Without a child, `bytes` are dropped.
    pub fn feed(&self, bytes: impl Into<Bytes>) {
        if let Some(child) = &self.child {
            child.feed(bytes);
        }
    }

    /// Tells the child to give out what it holds, and to end.
    pub fn close_input(&mut self) {
        if let Some(child) = &mut self.child {
            child.close_input();
        }
    }

    /// Takes the next frame, and with `must_wait` waits for it until the timeout.
    ///
    /// Without `must_wait`, the timeout counts as a failure only if the child `owes_frames`.
    pub fn receive(&mut self, must_wait: bool, owes_frames: bool) -> Result<Option<T>, String> {
        let Some(child) = &self.child else {
            return Ok(None);
        };
        let time_left = self.timeout.saturating_sub(self.last_progress.elapsed());
        let wait = if must_wait { time_left } else { Duration::ZERO };
        let is_overdue = must_wait || (owes_frames && time_left.is_zero());
        match child.frame(wait) {
            Ok(frame) => {
                self.reset_timeout();
                Ok(Some(frame))
            }
            Err(RecvTimeoutError::Timeout) if is_overdue => Err(self.fail(self.timeout_symptom)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(self.fail("ended")),
        }
    }

    /// Waits for the next frame for `wait`, which is no failure if none comes.
    pub fn receive_within(&mut self, wait: Duration) -> Result<Option<T>, String> {
        match self.child.as_ref().map(|child| child.frame(wait)) {
            Some(Ok(frame)) => {
                self.reset_timeout();
                Ok(Some(frame))
            }
            Some(Err(RecvTimeoutError::Disconnected)) => Err(self.fail("ended")),
            Some(Err(RecvTimeoutError::Timeout)) | None => Ok(None),
        }
    }

    /// Whether the child is at work, or would be if the machine let it.
    pub fn is_busy(&self) -> bool {
        self.child.as_ref().is_some_and(FfmpegProcess::is_busy)
    }

    /// Waits for the next frame after [`Supervisor::close_input`], when an end is no failure.
    pub(crate) fn receive_remaining(&self) -> Option<T> {
        self.child.as_ref()?.frame(self.timeout).ok()
    }

    /// Counts the timeout from now. Time in which the child owed nothing is not held against it.
    pub fn reset_timeout(&mut self) {
        self.last_progress = Instant::now();
    }

    /// Notes that the child works, so that its next failure is followed by an immediate restart.
    pub fn reset_backoff(&mut self) {
        self.restart_delay = Duration::ZERO;
    }

    /// Ends the child without counting a failure.
    pub fn stop(&mut self) {
        self.child = None;
    }

    /// Ends the child as failed, and returns the message for that.
    pub fn fail(&mut self, symptom: &str) -> String {
        let report = self
            .child
            .take()
            .map(FfmpegProcess::exit_report)
            .unwrap_or_default();
        self.back_off();
        format!("the {} {symptom} ({report})", self.name)
    }

    fn back_off(&mut self) {
        self.next_start = Some(Instant::now() + self.restart_delay);
        self.restart_delay = (self.restart_delay * 4).clamp(MIN_RESTART_DELAY, MAX_RESTART_DELAY);
    }
}
