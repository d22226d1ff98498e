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

/// The file's XXH64, which is what ASC MHL tools use unless told otherwise. `each` sees every byte on the way.
/// Where the file system allows, the bytes come from the disk itself and not from the page cache.
pub(super) fn checksum(path: &Path, mut each: impl FnMut(&[u8])) -> Result<String, Error> {
    let open = |flags: OFlag| File::options().read(true).custom_flags(flags.bits()).open(path);
    let mut file = open(OFlag::O_DIRECT).or_else(|_| open(OFlag::empty())).trying_to("read", path)?;
    let (mut hasher, mut room, mut is_direct) = (Xxh64::new(0), vec![0; READ_BYTES + BLOCK_BYTES], true);
    let start = room.as_ptr().align_offset(BLOCK_BYTES);
    let buffer = &mut room[start..][..READ_BYTES];
    loop {
        match file.read(buffer) {
            Ok(0) => return Ok(format!("{:016x}", hasher.digest())),
            Ok(count) => {
                hasher.update(&buffer[..count]);
                each(&buffer[..count]);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // Some take the flag and refuse the read, or refuse one after the file's odd end.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput && std::mem::take(&mut is_direct) => {
                fcntl(&file, FcntlArg::F_SETFL(OFlag::empty())).map_err(io::Error::from).trying_to("read", path)?;
            }
            Err(error) => return Err(error).trying_to("read", path),
        }
    }
}
