//! Syncs a growing recording on a thread of its own, so that a slow sync does not keep data from the kernel.

use std::fs::File;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const PERIOD: Duration = Duration::from_millis(500);

/// The thread ends when this is dropped.
pub(super) struct Syncer {
    _alive: Sender<()>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Syncer {
    /// Syncs `folder` once, and `files` in their order again and again.
    pub(super) fn start(folder: File, files: [File; 2]) -> io::Result<Syncer> {
        let (alive, dropped) = mpsc::channel();
        let thread = thread::Builder::new().name("sync".into()).spawn(move || {
            // Not every file system can sync a folder.
            drop(folder.sync_all());
            while dropped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                files.iter().try_for_each(File::sync_data)?;
            }
            Ok(())
        })?;
        Ok(Syncer { _alive: alive, thread: Some(thread) })
    }

    /// The kernel reports a failed write only once, and it may have been to that thread.
    pub(super) fn check(&mut self) -> io::Result<()> {
        self.thread.take_if(|thread| thread.is_finished()).and_then(|thread| thread.join().ok()).unwrap_or(Ok(()))
    }
}
