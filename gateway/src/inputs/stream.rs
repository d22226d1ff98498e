//! A source that is a transport with a reader behind it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mxf_klv::Event;
use mxf_sources::{SourceEvent, SourceOptions, SourceReader};

use super::source::{Received, UnitSource};
use super::transport::{Flow, StreamSink, Transport};
use crate::support::Stop;

/// After this much silence the last unit is let go without waiting for the next.
const REST: Duration = Duration::from_millis(100);
const MAX_EARLY_PROBLEMS: usize = 16;

pub(super) struct StreamSource {
    transport: Box<dyn Transport>,
    sink: StreamSink,
    /// After this much silence the stream counts as ended. A file has no such limit.
    longest_silence: Option<Duration>,
    /// `None` while there is nothing that silence could change.
    last_heard: Option<Instant>,
    has_units: bool,
    /// Why the first header or program, if there was one, could not be used.
    first_fault: Option<String>,
    /// What was wrong with a file that is not MXF, held until it has given a unit.
    early_problems: VecDeque<Received>,
}

impl StreamSource {
    pub(super) fn new(
        transport: Box<dyn Transport>,
        options: SourceOptions,
        longest_silence: Option<Duration>,
    ) -> StreamSource {
        let sink = StreamSink {
            reader: SourceReader::new(options),
            bytes: 0,
            pending: VecDeque::new(),
        };
        StreamSource {
            transport,
            sink,
            longest_silence,
            last_heard: None,
            has_units: false,
            first_fault: None,
            early_problems: VecDeque::new(),
        }
    }

    fn has_program(&self) -> bool {
        self.sink.reader.has_program()
    }

    fn next_from_sink(&mut self) -> Option<Received> {
        if let Some(received) = self.sink.pending.pop_front() {
            return Some(received);
        }
        Some(match self.sink.reader.next_event()? {
            SourceEvent::Stream(event) => Received::Event(event),
            SourceEvent::Warning { kind, text } => Received::Warning { kind, text },
        })
    }

    fn note_silence(&mut self) {
        let silence = self
            .last_heard
            .map_or(Duration::ZERO, |heard| heard.elapsed());
        if self
            .longest_silence
            .is_some_and(|longest| silence >= longest)
        {
            self.last_heard = None;
            self.sink.reader.lapse();
        } else if silence >= REST {
            self.sink.reader.rest();
        }
    }
}

impl UnitSource for StreamSource {
    fn location(&self) -> &str {
        self.transport.location()
    }

    fn advance(&mut self, stop: &Stop) -> Result<bool> {
        let flow = if stop.is_raised() {
            self.transport.close(&mut self.sink).map(|()| Flow::Ended)
        } else {
            let timeout = if self.last_heard.is_some() {
                Some(REST)
            } else {
                None
            };
            self.transport.read(&mut self.sink, stop, timeout)
        };
        match flow {
            Ok(Flow::Heard) => {
                self.last_heard = Some(Instant::now());
                self.sink.reader.foresee();
            }
            Ok(Flow::Silent) => self.note_silence(),
            Ok(Flow::Ended) | Err(_) => self.sink.reader.finish(),
        }
        match flow {
            Ok(flow) => Ok(flow != Flow::Ended),
            Err(error) => bail!("cannot read {}: {error}", self.location()),
        }
    }

    fn next_received(&mut self) -> Option<Received> {
        loop {
            let received = self.next_from_sink()?;
            let problem = match &received {
                Received::Event(Event::Unit(_)) | Received::Sample(_) => {
                    self.has_units = true;
                    self.sink.pending.append(&mut self.early_problems);
                    None
                }
                _ if self.has_units => None,
                Received::Event(Event::Fault(fault)) => Some(fault.to_string()),
                Received::Warning { text, .. } if self.has_program() => Some(text.clone()),
                _ => None,
            };
            let Some(problem) = problem else {
                return Some(received);
            };
            self.first_fault.get_or_insert(problem);
            // A file that gives no unit ends in an error, which says the same.
            if self.longest_silence.is_some() || !self.has_program() {
                return Some(received);
            }
            if self.early_problems.len() < MAX_EARLY_PROBLEMS {
                self.early_problems.push_back(received);
            }
        }
    }

    fn bytes(&self) -> u64 {
        self.sink.bytes
    }

    fn has_header(&self) -> bool {
        self.sink.reader.has_header()
    }

    fn was_heard_within(&self, time: Duration) -> bool {
        self.last_heard.is_some_and(|heard| heard.elapsed() < time)
    }

    fn is_behind(&self) -> bool {
        self.transport.is_behind()
    }

    fn require_units(&self) -> Result<()> {
        if self.has_units {
            return Ok(());
        }
        let location = self.location();
        let bytes = self.sink.bytes;
        match &self.first_fault {
            Some(fault) => bail!("{location}: {fault}"),
            None if self.has_program() => {
                bail!("{location} has no key frame or sound that can be recorded")
            }
            None if self.has_header() => bail!("{location} has MXF header metadata but no essence"),
            None if bytes == 0 => bail!("{location} is empty"),
            None => bail!(
                "{location} is not MXF: its {bytes} bytes hold no partition with header metadata, \
                 and no MPEG-TS program table"
            ),
        }
    }
}
