//! Keeps two writers from changing a folder's lists at once.

use std::fs::File;
use std::io;
use std::path::Path;

/// The lock is held until the file is dropped.
pub(super) fn lock_folder(folder: &Path) -> io::Result<File> {
    let handle = File::open(folder)?;
    // A file system without locks still gets its lists.
    let _ = handle.lock();
    Ok(handle)
}
