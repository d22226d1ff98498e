//! A file, a named pipe or standard input.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};

use super::{Flow, Intake, Source};
use crate::stop::Stop;

/// Small beside a frame, since the part of a read that runs into the next frame is copied twice.
pub(super) const READ_BYTES: usize = 64 << 10;

struct Stream {
    file: File,
    buffer: Vec<u8>,
}

pub(super) fn open(path: Option<&Path>) -> Result<(Box<dyn Source>, String)> {
    let location = path.map_or("standard input".into(), |path| path.display().to_string());
    let file = match path {
        // Opening a named pipe would otherwise wait for its writer.
        Some(path) => File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path),
        None => io::stdin().as_fd().try_clone_to_owned().map(File::from),
    };
    let file = file.with_context(|| format!("cannot open {location}"))?;
    ensure!(!file.metadata()?.is_dir(), "{location} is a folder");
    Ok((
        Box::new(Stream {
            file,
            buffer: vec![0; READ_BYTES],
        }),
        location,
    ))
}

/// One read from a stream that `poll` has found ready.
pub(super) fn read_once(
    stream: &mut impl Read,
    buffer: &mut [u8],
    intake: &mut Intake,
) -> io::Result<Flow> {
    match stream.read(buffer) {
        Ok(0) => Ok(Flow::Ended),
        Ok(count) => {
            intake.push(&buffer[..count], SystemTime::now());
            Ok(Flow::Heard)
        }
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(Flow::Silent)
        }
        Err(error) => Err(error),
    }
}

impl Source for Stream {
    fn read(
        &mut self,
        intake: &mut Intake,
        stop: &Stop,
        patience: Option<Duration>,
    ) -> io::Result<Flow> {
        match stop.wait(&[self.file.as_fd()], patience)? {
            Some(_) => read_once(&mut self.file, &mut self.buffer, intake),
            None => Ok(Flow::Silent),
        }
    }
}
