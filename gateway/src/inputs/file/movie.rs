//! A `.mov` or `.mp4` file.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_sources::Mp4Demuxer;

use crate::inputs::transport::{Flow, READ_BYTES, StreamSink, Transport};
use crate::support::Stop;

const MAX_ITEMS_PER_READ: usize = 16;

pub(super) struct MovieTransport {
    file: Arc<File>,
    location: String,
    /// It is made at the first read, so that a bad file fails its own input and no other.
    demuxer: Option<Mp4Demuxer<Arc<File>>>,
}

impl MovieTransport {
    pub(super) fn new(file: File, location: String) -> MovieTransport {
        MovieTransport {
            file: Arc::new(file),
            location,
            demuxer: None,
        }
    }
}

impl Transport for MovieTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(&mut self, sink: &mut StreamSink, _: &Stop, _: Option<Duration>) -> io::Result<Flow> {
        let demuxer = match &mut self.demuxer {
            Some(demuxer) => demuxer,
            unopened => unopened.insert(Mp4Demuxer::new(self.file.clone())?),
        };
        let enough = sink.bytes + READ_BYTES as u64;
        for _ in 0..MAX_ITEMS_PER_READ {
            match demuxer.read(SystemTime::now())? {
                Some(item) => sink.push_item(item),
                None => return Ok(Flow::Ended),
            }
            if sink.bytes >= enough {
                break;
            }
        }
        Ok(Flow::Heard)
    }
}
