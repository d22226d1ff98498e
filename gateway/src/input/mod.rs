//! An input: a source of bytes with a reader behind it.

mod datagram;
mod file;
mod tcp;

use std::io;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use mxf_klv::{Event, Reader};
use mxf_recorder::Sample;

use crate::net::Endpoint;
use crate::stop::Stop;
use crate::tracker::Decoder;
use datagram::Carrier;

/// After this much silence the last unit is let go without waiting for the next.
const REST: Duration = Duration::from_millis(100);

/// What a source hands its bytes and its news to.
#[derive(Default)]
pub(crate) struct Intake {
    reader: Reader,
    /// Bytes of stream so far.
    pub bytes: u64,
    /// Irregular datagrams since they were last taken: their kind, and how many.
    pub irregular: Vec<(&'static str, u64)>,
    pub notices: Vec<Notice>,
    /// From a tracker, which has these in place of events.
    samples: Vec<Sample>,
}

pub(crate) enum Notice {
    Info(String),
    /// With its kind.
    Warning(&'static str, String),
}

impl Intake {
    fn refuse(&mut self, kind: &'static str, cause: String) {
        self.irregular.push((kind, 1));
        self.notices.push(Notice::Warning(kind, cause));
    }

    fn push(&mut self, bytes: &[u8], now: SystemTime) {
        self.bytes += bytes.len() as u64;
        self.reader.push(bytes, now);
    }
}

#[derive(PartialEq, Eq)]
enum Flow {
    Heard,
    Silent,
    Ended,
}

trait Source: Send {
    /// Hands over what has come, waiting for it until `stop` or for `patience`.
    fn read(&mut self, intake: &mut Intake, stop: &Stop, patience: Option<Duration>) -> io::Result<Flow>;

    /// Hands over what has arrived and is still held.
    fn close(&mut self, _intake: &mut Intake) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Input {
    source: Box<dyn Source>,
    pub intake: Intake,
    /// The URL, with the port that the system chose if it was 0.
    pub location: String,
    /// After this much silence the stream counts as ended. A file has no such limit.
    longest_silence: Option<Duration>,
    /// `None` while there is nothing that silence could change.
    last_heard: Option<Instant>,
    units: u64,
    /// Why the first header, if there was one, could not be used.
    refusal: Option<String>,
}

impl Input {
    pub(crate) fn open(endpoint: &Endpoint, longest_silence: Duration) -> Result<Input> {
        let (source, location): (Box<dyn Source>, String) = match endpoint {
            Endpoint::Udp(address) => datagram::open(address, Carrier::Plain(None))?,
            Endpoint::Rtp(address) => datagram::open(address, Carrier::Rtp(Box::default()))?,
            Endpoint::FreeD(address) => datagram::open(address, Carrier::Tracker(Decoder::FreeD))?,
            Endpoint::OpenTrackIo(address) => {
                datagram::open(address, Carrier::Tracker(Decoder::OpenTrackIo(Default::default())))?
            }
            Endpoint::Tcp(address) => tcp::open(address)?,
            Endpoint::File(path) => file::open(Some(path))?,
            Endpoint::Standard => file::open(None)?,
        };
        let longest_silence = (!endpoint.is_file()).then_some(longest_silence);
        Ok(Input {
            source,
            intake: Intake::default(),
            location,
            longest_silence,
            last_heard: None,
            units: 0,
            refusal: None,
        })
    }

    /// On joining late, also yields the units of the `reach` before the first header. Call it before any is read.
    pub(crate) fn look_back(&mut self, reach: Duration) {
        self.intake.reader = Reader::looking_back(reach);
    }

    pub(crate) fn take_samples(&mut self) -> Vec<Sample> {
        self.units += self.intake.samples.len() as u64;
        std::mem::take(&mut self.intake.samples)
    }

    /// Waits for something to happen. `false` means that the input has ended, and the events now due are the last.
    pub(crate) fn advance(&mut self, stop: &Stop) -> Result<bool> {
        let flow = match stop.is_raised() {
            true => self.source.close(&mut self.intake).map(|()| Flow::Ended),
            false => self.source.read(&mut self.intake, stop, self.last_heard.map(|_| REST)),
        };
        let silence = self.last_heard.map_or(Duration::ZERO, |heard| heard.elapsed());
        match flow {
            Ok(Flow::Heard) => self.last_heard = Some(Instant::now()),
            Ok(Flow::Silent) if self.longest_silence.is_none_or(|longest| silence < longest) => {
                if silence >= REST {
                    self.intake.reader.rest();
                }
            }
            _ => {
                self.last_heard = None;
                self.intake.reader.finish();
            }
        }
        match flow {
            Ok(flow) => Ok(flow != Flow::Ended),
            Err(error) => bail!("cannot read {}: {error}", self.location),
        }
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        let event = self.intake.reader.next_event()?;
        match &event {
            Event::Unit(_) => self.units += 1,
            Event::Fault(fault) if self.units == 0 && self.refusal.is_none() => self.refusal = Some(fault.to_string()),
            _ => {}
        }
        Some(event)
    }

    pub(crate) fn has_header(&self) -> bool {
        self.intake.reader.headers_read() > 0
    }

    /// An error that says why no unit has been read, if none has.
    pub(crate) fn require_units(&self) -> Result<()> {
        let (location, bytes) = (&self.location, self.intake.bytes);
        match &self.refusal {
            _ if self.units > 0 => Ok(()),
            Some(refusal) => bail!("{location}: {refusal}"),
            None if self.has_header() => bail!("{location} has MXF header metadata but no essence"),
            None if bytes == 0 => bail!("{location} is empty"),
            None => bail!("{location} is not MXF: its {bytes} bytes hold no partition with header metadata"),
        }
    }
}
