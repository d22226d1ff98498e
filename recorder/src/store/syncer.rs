//! Syncs a growing recording on a thread of its own, so that a slow sync does not keep data from the kernel.

use std::fs::File;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

const CACHED_BYTES: u64 = 4 << 20;
const PERIOD: Duration = Duration::from_millis(500);

/// The thread ends when this is dropped.
pub(super) struct Syncer {
    _alive: Sender<()>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Syncer {
    /// Syncs `folder` once, and `files` in their order whenever they have grown.
    pub(super) fn start(folder: File, files: [File; 2]) -> io::Result<Syncer> {
        let (alive, dropped) = mpsc::channel();
        let thread = thread::Builder::new().name("sync".into()).spawn(move || {
            // Not every file system can sync a folder.
            drop(folder.sync_all());
            drop(folder);
            let mut sizes = [0; 2];
            while dropped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                files.iter().zip(&mut sizes).try_for_each(|(file, size)| sync(file, size))?;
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

fn sync(file: &File, synced: &mut u64) -> io::Result<()> {
    let size = file.metadata()?.len();
    if std::mem::replace(synced, size) != size {
        file.sync_data()?;
        // A day's recordings would otherwise push all else out of the page cache. The end is still being written.
        if let Some(done) = size.checked_sub(CACHED_BYTES).filter(|&done| done > 0) {
            let _ = posix_fadvise(file, 0, done as i64, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }
    Ok(())
}
