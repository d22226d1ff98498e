//! What carries a stream's bytes or packets, or a tracker's messages, and where it puts them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::time::{Duration, SystemTime};

use mxf_sources::{Item, SourceReader};

use super::source::Received;
use crate::support::Stop;

/// Small beside a frame, since the part of a read that runs into the next frame is copied twice.
pub(super) const READ_BYTES: usize = 64 << 10;

#[derive(PartialEq, Eq)]
pub(super) enum Flow {
    Heard,
    Silent,
    Ended,
}

pub(super) trait Transport: Send {
    /// The URL, with the port that the system chose if it was 0.
    fn location(&self) -> &str;

    /// Hands over what has come, waiting for it until `stop` or for `timeout`.
    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        timeout: Option<Duration>,
    ) -> io::Result<Flow>;

    /// Whether the last read left some of what had come.
    fn is_behind(&self) -> bool {
        false
    }

    /// Hands over what has arrived and is still held.
    fn close(&mut self, _sink: &mut StreamSink) -> io::Result<()> {
        Ok(())
    }
}

/// What a transport hands its bytes and its reports to.
pub(super) struct StreamSink {
    pub reader: SourceReader,
    /// The bytes of stream so far.
    pub bytes: u64,
    /// All but the reader's events.
    pub pending: VecDeque<Received>,
}

impl StreamSink {
    pub(super) fn push(&mut self, bytes: &[u8], arrival: SystemTime) {
        self.bytes += bytes.len() as u64;
        self.reader.push(bytes, arrival);
    }

    /// Takes what a demuxer has found, from a transport that has its own framing.
    pub(super) fn push_item(&mut self, item: Item) {
        if let Item::Packet(packet) = &item {
            self.bytes += packet.data.len() as u64;
        }
        self.reader.push_item(item);
    }

    /// One read from a byte stream that `poll` has found ready.
    pub(super) fn read_from(
        &mut self,
        stream: &mut impl Read,
        buffer: &mut [u8],
    ) -> io::Result<Flow> {
        match stream.read(buffer) {
            Ok(0) => Ok(Flow::Ended),
            Ok(count) => {
                self.push(&buffer[..count], SystemTime::now());
                Ok(Flow::Heard)
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Ok(Flow::Silent)
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn info(&mut self, text: String) {
        self.pending.push_back(Received::Info(text));
    }

    pub(super) fn warn(&mut self, kind: &'static str, text: String) {
        self.pending.push_back(Received::Warning { kind, text });
    }

    pub(super) fn count_irregular(&mut self, kind: &'static str, count: u64) {
        self.pending
            .push_back(Received::IrregularPackets { kind, count });
    }

    /// Counts and logs one datagram that is of no use.
    pub(super) fn refuse(&mut self, kind: &'static str, cause: String) {
        self.count_irregular(kind, 1);
        self.warn(kind, cause);
    }
}
