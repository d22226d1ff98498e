//! An input: a source of bytes with a reader behind it.

mod carrier;
mod datagram;
mod file;
mod gate;
mod tcp;

use std::io;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use mxf_klv::TrackerSample;
use mxf_klv::{Event, Options, Reader};
use smpte2110_rtp::Protection;

use crate::net::Endpoint;
use crate::stop::Stop;
use crate::tracker::Decoder;
use carrier::{Carrier, Rtp};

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
    /// For each leg of two: its number, and the packets received and missed since they were last taken.
    pub legs: Vec<(u8, u64, u64)>,
    pub notices: Vec<Notice>,
    /// From a tracker, which has these in place of events.
    samples: Vec<TrackerSample>,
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
    fn read(
        &mut self,
        intake: &mut Intake,
        stop: &Stop,
        patience: Option<Duration>,
    ) -> io::Result<Flow>;

    /// Whether the last read left some of what had come.
    fn is_behind(&self) -> bool {
        false
    }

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
    /// A network stream that is silent for `options.max_gap` has ended.
    pub(crate) fn open(endpoint: &Endpoint, options: Options) -> Result<Input> {
        let one = |address, carrier| datagram::open(std::slice::from_ref(address), carrier);
        let (source, location) = match endpoint {
            Endpoint::Udp(address) => one(address, Carrier::Plain(None))?,
            Endpoint::Rtp { legs, clock_rate } => {
                let protection = Protection {
                    has_two_legs: legs.len() > 1,
                    has_parity: legs.iter().any(|leg| leg.fec.is_some()),
                };
                datagram::open(
                    legs,
                    Carrier::Rtp(Box::new(Rtp::new(protection, *clock_rate))),
                )?
            }
            Endpoint::FreeD(address) => one(address, Carrier::Tracker(Decoder::FreeD))?,
            Endpoint::OpenTrackIo(address) => one(
                address,
                Carrier::Tracker(Decoder::OpenTrackIo(Default::default())),
            )?,
            Endpoint::Tcp(address) => tcp::open(address)?,
            Endpoint::File(path) => file::open(Some(path))?,
            Endpoint::Standard => file::open(None)?,
        };
        let reader = Reader::new(Options {
            is_unnumbered: matches!(endpoint, Endpoint::Udp(_)),
            ..options
        });
        let (intake, longest_silence) = (
            Intake {
                reader,
                ..Intake::default()
            },
            (!endpoint.is_file()).then_some(options.max_gap),
        );
        Ok(Input {
            source,
            intake,
            location,
            longest_silence,
            last_heard: None,
            units: 0,
            refusal: None,
        })
    }

    pub(crate) fn take_samples(&mut self) -> Vec<TrackerSample> {
        self.units += self.intake.samples.len() as u64;
        std::mem::take(&mut self.intake.samples)
    }

    /// Waits for something to happen. `false` means that the input has ended, and the events now due are the last.
    pub(crate) fn advance(&mut self, stop: &Stop) -> Result<bool> {
        let flow = match stop.is_raised() {
            true => self.source.close(&mut self.intake).map(|()| Flow::Ended),
            false => self
                .source
                .read(&mut self.intake, stop, self.last_heard.map(|_| REST)),
        };
        let silence = self
            .last_heard
            .map_or(Duration::ZERO, |heard| heard.elapsed());
        match flow {
            Ok(Flow::Heard) => {
                self.last_heard = Some(Instant::now());
                self.intake.reader.foresee();
            }
            Ok(Flow::Silent) if self.longest_silence.is_none_or(|longest| silence < longest) => {
                if silence >= REST {
                    self.intake.reader.rest();
                }
            }
            Ok(Flow::Silent) => {
                self.last_heard = None;
                self.intake.reader.lapse();
            }
            Ok(Flow::Ended) | Err(_) => self.intake.reader.finish(),
        }
        match flow {
            Ok(flow) => Ok(flow != Flow::Ended),
            Err(error) => bail!("cannot read {}: {error}", self.location),
        }
    }

    /// Whether bytes have come within `time`.
    pub(crate) fn was_heard_within(&self, time: Duration) -> bool {
        self.last_heard.is_some_and(|heard| heard.elapsed() < time)
    }

    /// Whether more has come than has been read.
    pub(crate) fn is_behind(&self) -> bool {
        self.source.is_behind()
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        let event = self.intake.reader.next_event()?;
        match &event {
            Event::Unit(_) => self.units += 1,
            Event::Fault(fault) if self.units == 0 && self.refusal.is_none() => {
                self.refusal = Some(fault.to_string())
            }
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
            None => bail!(
                "{location} is not MXF: its {bytes} bytes hold no partition with header metadata"
            ),
        }
    }
}
