//! A record folder, and the disk under it: whether it is there, and how much room it has.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use nix::sys::statvfs::{Statvfs, fstatvfs, statvfs};
use uuid::Uuid;

use super::name::Template;
use crate::error::{Error, PathContext};

/// A small disk keeps this part of its size, if that is less than the reserve.
const RESERVE_DIVISOR: u64 = 20;

/// How recordings are stored. Folders that share one of these get the same bytes.
#[derive(Clone, Debug)]
pub struct Storage {
    /// Their names.
    pub template: Template,
    /// Free space that is left alone, so that files can be closed.
    pub reserve_bytes: u64,
    /// Whether a folder on the root file system means that its drive is missing.
    pub require_mount: bool,
    /// Random; the UMIDs derive from it.
    pub seed: u64,
}

impl Default for Storage {
    fn default() -> Storage {
        let (high, low) = Uuid::new_v4().as_u64_pair();
        Storage {
            template: Template::default(),
            reserve_bytes: 256 << 20,
            require_mount: false,
            seed: high ^ low.rotate_left(32),
        }
    }
}

/// Shared by the recorders of one folder.
pub struct Volume {
    folder: PathBuf,
    pub(super) storage: Storage,
    /// Where the folder's file system was mounted when it was first written.
    mount: OnceLock<PathBuf>,
}

/// Bytes that may be written, and the reserve beyond them.
#[derive(Clone, Copy)]
pub(super) struct FreeSpace {
    pub usable: u64,
    pub reserve: u64,
}

impl Volume {
    /// Nothing is looked at yet.
    pub fn new(folder: &Path, storage: Storage) -> Volume {
        Volume {
            folder: folder.to_owned(),
            storage,
            mount: OnceLock::new(),
        }
    }

    /// The same folder, on the same drive, with other settings.
    pub fn with(&self, storage: Storage) -> Volume {
        Volume {
            folder: self.folder.clone(),
            storage,
            mount: self.mount.clone(),
        }
    }

    /// As it was given.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Makes sure that the folder is on its drive, and makes it if need be. The first time, it
    /// proves that it can be written.
    pub fn prepare(&self) -> Result<(), Error> {
        let mount = mount_point(&self.folder).trying_to("record to", &self.folder)?;
        let known = self.mount.get();
        let has_moved = known.is_some_and(|known| *known != mount);
        let is_on_root = mount.parent().is_none();
        if has_moved || (self.storage.require_mount && is_on_root) {
            return Err(Error::new(
                "record to",
                &self.folder,
                "its drive is not mounted",
            ));
        }
        fs::create_dir_all(&self.folder).trying_to("record to", &self.folder)?;
        if known.is_none() {
            tempfile::tempfile_in(&self.folder)
                .map_err(|error| io::Error::from(error.kind()))
                .trying_to("record to", &self.folder)?;
            self.mount.get_or_init(|| mount);
        }
        Ok(())
    }

    /// Free bytes, the reserve among them.
    pub fn free_bytes(&self) -> Option<u64> {
        let disk = statvfs(&self.folder).ok()?;
        Some(available_bytes(&disk))
    }

    /// A file system that does not tell its size is taken to have room.
    pub(super) fn free_space(&self, file: Option<&fs::File>) -> FreeSpace {
        let disk = match file {
            Some(file) => fstatvfs(file),
            None => statvfs(&self.folder),
        };
        let disk = match disk {
            Ok(disk) if disk.blocks() > 0 => disk,
            _ => {
                return FreeSpace {
                    usable: u64::MAX,
                    reserve: 0,
                };
            }
        };
        let total_bytes = disk.blocks().saturating_mul(disk.fragment_size());
        let reserve = self
            .storage
            .reserve_bytes
            .min(total_bytes / RESERVE_DIVISOR);
        FreeSpace {
            usable: available_bytes(&disk).saturating_sub(reserve),
            reserve,
        }
    }
}

/// The top of the file system that `path` is on, or would be made on.
fn mount_point(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = path
        .ancestors()
        .find_map(|ancestor| ancestor.canonicalize().ok())
        .ok_or(io::ErrorKind::NotFound)?;
    let device = existing.metadata()?.dev();
    let on_device = existing
        .ancestors()
        .take_while(|ancestor| ancestor.metadata().is_ok_and(|found| found.dev() == device));
    Ok(on_device.last().unwrap_or(&existing).to_owned())
}

fn available_bytes(disk: &Statvfs) -> u64 {
    disk.blocks_available().saturating_mul(disk.fragment_size())
}
