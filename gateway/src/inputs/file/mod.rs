//! A file, a named pipe or standard input.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::transport::{Flow, READ_BYTES, StreamSink, Transport};
use crate::support::Stop;

struct FileTransport {
    file: File,
    location: String,
    buffer: Vec<u8>,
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
    Ok(Box::new(FileTransport {
        file,
        location,
        buffer: vec![0; READ_BYTES],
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
        match stop.wait(&[self.file.as_fd()], timeout)? {
            Some(_) => sink.read_from(&mut self.file, &mut self.buffer),
            None => Ok(Flow::Silent),
        }
    }
}
