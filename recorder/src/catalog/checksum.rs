//! Reads a recording back for its checksum.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use xxhash_rust::xxh64::Xxh64;

use crate::error::{Error, PathContext};

const READ_BYTES: usize = 4 << 20;
const BLOCK_BYTES: usize = 4096;

/// The file's XXH64, which is what ASC MHL tools use unless told otherwise. `on_bytes` sees every
/// byte on the way. Where the file system allows, the bytes come from the disk itself and not from
/// the page cache.
pub(super) fn checksum(path: &Path, mut on_bytes: impl FnMut(&[u8])) -> Result<String, Error> {
    let open = |flags: OFlag| {
        File::options()
            .read(true)
            .custom_flags(flags.bits())
            .open(path)
    };
    let mut file = open(OFlag::O_DIRECT)
        .or_else(|_| open(OFlag::empty()))
        .trying_to("read", path)?;
    let mut hasher = Xxh64::new(0);
    let mut is_direct = true;
    // Direct reads need a buffer that is aligned to a block.
    let mut unaligned = vec![0; READ_BYTES + BLOCK_BYTES];
    let start = unaligned.as_ptr().align_offset(BLOCK_BYTES);
    let buffer = &mut unaligned[start..][..READ_BYTES];
    loop {
        match file.read(buffer) {
            Ok(0) => return Ok(format!("{:016x}", hasher.digest())),
            Ok(count) => {
                hasher.update(&buffer[..count]);
                on_bytes(&buffer[..count]);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // Some file systems take the flag and refuse the read, or refuse one after the file's
            // odd end.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput && is_direct => {
                is_direct = false;
                fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))
                    .map_err(io::Error::from)
                    .trying_to("read", path)?;
            }
            Err(error) => return Err(error).trying_to("read", path),
        }
    }
}
