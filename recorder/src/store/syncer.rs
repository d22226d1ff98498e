//! Syncs a growing recording on a thread of its own, so that a slow sync does not keep data from
//! the kernel.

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
            let _ = folder.sync_all();
            drop(folder);
            let mut sizes = [0; 2];
            while dropped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                for (file, size) in files.iter().zip(&mut sizes) {
                    sync(file, size)?;
                }
            }
            Ok(())
        })?;
        Ok(Syncer {
            _alive: alive,
            thread: Some(thread),
        })
    }

    /// The kernel reports a failed write only once, and it may have been to that thread.
    pub(super) fn check(&mut self) -> io::Result<()> {
        let Some(finished) = self.thread.take_if(|thread| thread.is_finished()) else {
            return Ok(());
        };
        finished.join().unwrap_or(Ok(()))
    }
}

fn sync(file: &File, synced_size: &mut u64) -> io::Result<()> {
    let size = file.metadata()?.len();
    if size == *synced_size {
        return Ok(());
    }
    *synced_size = size;
    file.sync_data()?;
    // A day's recordings would otherwise push all else out of the page cache. The end is still
    // being written.
    if size > CACHED_BYTES {
        let length = (size - CACHED_BYTES) as i64;
        let _ = posix_fadvise(file, 0, length, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
    Ok(())
}
