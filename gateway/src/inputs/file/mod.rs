//! A file, a named pipe or standard input.

mod movie;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mxf_sources::Mp4Demuxer;

use self::movie::MovieTransport;
use super::transport::{Flow, READ_BYTES, StreamSink, Transport};
use crate::support::Stop;

/// Enough to tell a movie from a stream.
const HEAD_BYTES: usize = 8;

struct FileTransport {
    file: File,
    location: String,
    buffer: Vec<u8>,
    /// The first bytes that were read.
    head: Vec<u8>,
}

pub(super) fn open(path: &Path) -> Result<Box<dyn Transport>> {
    // Opening a named pipe would otherwise wait for its writer.
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path);
    transport_for(file, path.display().to_string())
}

pub(super) fn open_standard_input() -> Result<Box<dyn Transport>> {
    let file = io::stdin().as_fd().try_clone_to_owned().map(File::from);
    transport_for(file, "standard input".into())
}

fn transport_for(file: io::Result<File>, location: String) -> Result<Box<dyn Transport>> {
    let file = file.with_context(|| format!("cannot open {location}"))?;
    ensure!(!file.metadata()?.is_dir(), "{location} is a folder");
    let mut head = [0; HEAD_BYTES];
    // This fails on a pipe, and takes nothing from it.
    if file.read_exact_at(&mut head, 0).is_ok() && Mp4Demuxer::recognises(&head) {
        return Ok(Box::new(MovieTransport::new(file, location)));
    }
    Ok(Box::new(FileTransport {
        file,
        location,
        buffer: vec![0; READ_BYTES],
        head: Vec::new(),
    }))
}

impl Transport for FileTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        timeout: Option<Duration>,
    ) -> io::Result<Flow> {
        if stop.wait(&[self.file.as_fd()], timeout)?.is_none() {
            return Ok(Flow::Silent);
        }
        let bytes_before = sink.bytes;
        let flow = sink.read_from(&mut self.file, &mut self.buffer)?;
        let count = (sink.bytes - bytes_before) as usize;
        let lacking = HEAD_BYTES - self.head.len();
        self.head.extend(&self.buffer[..count.min(lacking)]);
        if Mp4Demuxer::recognises(&self.head) {
            return Err(io::Error::other(
                "a .mov or .mp4 cannot be read from a pipe; name the file, or pipe MPEG-TS",
            ));
        }
        Ok(flow)
    }
}
