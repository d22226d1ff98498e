//! The request to stop, in a form that threads, `poll` and tasks can all wait on.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::runtime::{Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

/// A signal that comes again within this time counts as the same one.
const SIGNAL_ECHO_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Stop {
    /// Never read, so it stays readable once written.
    event: Arc<EventFd>,
    flag: watch::Sender<bool>,
}

impl Stop {
    pub(crate) fn new() -> io::Result<Stop> {
        Ok(Stop {
            event: Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?),
            flag: watch::Sender::new(false),
        })
    }

    /// A stop that SIGINT and SIGTERM raise, and the runtime that listens for them. A second signal
    /// ends the program.
    pub(crate) fn on_signals() -> io::Result<(Stop, Runtime)> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("http")
            .enable_all()
            .build()?;
        let stop = Stop::new()?;
        for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
            let signal = runtime.block_on(async { signal(kind) })?;
            runtime.spawn(stop_on(signal, stop.clone()));
        }
        Ok((stop, runtime))
    }

    /// One that can be raised alone, and is raised with this one.
    pub(crate) fn child(&self, runtime: &Handle) -> io::Result<Stop> {
        let parent = self.clone();
        let child = Stop::new()?;
        let follower = child.clone();
        runtime.spawn(async move {
            tokio::select! {
                () = parent.raised() => follower.raise(),
                () = follower.raised() => {}
            }
        });
        Ok(child)
    }

    pub(crate) fn raise(&self) {
        self.flag.send_replace(true);
        // It fails only when the counter is full, and then it is readable.
        let _ = self.event.write(1);
    }

    pub(crate) fn raise_after(&self, runtime: &Handle, delay: Duration) {
        let stop = self.clone();
        runtime.spawn(async move {
            tokio::time::sleep(delay).await;
            stop.raise();
        });
    }

    pub(crate) fn is_raised(&self) -> bool {
        *self.flag.borrow()
    }

    /// It turns true when the stop is raised.
    pub(crate) fn subscribe(&self) -> watch::Receiver<bool> {
        self.flag.subscribe()
    }

    pub(crate) async fn raised(&self) {
        // It cannot fail, since `self` holds a sender.
        let _ = self.flag.subscribe().wait_for(|raised| *raised).await;
    }

    /// Waits for the stop, for `timeout`, or until one of `sources` has something to read. Gives
    /// the index of the first that has.
    pub(crate) fn wait(
        &self,
        sources: &[BorrowedFd<'_>],
        timeout: Option<Duration>,
    ) -> io::Result<Option<usize>> {
        let watched = sources.iter().copied().chain([self.event.as_fd()]);
        let mut watched: Vec<_> = watched
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let timeout = timeout.map_or(PollTimeout::NONE, |timeout| {
            timeout.try_into().unwrap_or(PollTimeout::MAX)
        });
        match poll(&mut watched, timeout) {
            Ok(_) | Err(Errno::EINTR) => Ok(watched[..sources.len()]
                .iter()
                .position(|fd| fd.any().unwrap_or(true))),
            Err(error) => Err(error.into()),
        }
    }
}

async fn stop_on(mut signal: Signal, stop: Stop) {
    signal.recv().await;
    stop.raise();
    // A wrapper may pass on the very signal that the terminal has just sent us too.
    while let Ok(Some(())) = tokio::time::timeout(SIGNAL_ECHO_TIME, signal.recv()).await {}
    signal.recv().await;
    tracing::error!("stopping at once; the next start, or `mxfgw recover`, finishes what is open");
    std::process::exit(1)
}
