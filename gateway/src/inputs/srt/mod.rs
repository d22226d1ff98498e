//! SRT, as listener or caller, from one sender at a time.

use std::cell::OnceCell;
use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::source::Received;
use super::transport::{Flow, StreamSink, Transport};
use crate::config::{Role, SrtAddress};
use crate::support::Stop;
use crate::support::srt::{Direction, SrtEvent, SrtLink};

struct SrtTransport {
    link: SrtLink,
    location: String,
    /// That of the last connection.
    latency: Duration,
    /// Why the last call failed, until one succeeds.
    failure: Option<String>,
    /// When SRT will have delivered all that had come by the stop.
    caught_up_at: OnceCell<Instant>,
}

pub(super) fn open(address: &SrtAddress) -> Result<Box<dyn Transport>> {
    let options = address.options(Role::Receiver);
    let link = if address.listens_as(Role::Receiver) {
        let local = address.listening_address()?;
        SrtLink::listen(local, || address.bind(local), options, Direction::Receive)?
    } else {
        let address = address.clone();
        SrtLink::call(move || address.dial(), options, Direction::Receive)?
    };
    let location = match link.listens_on() {
        Some(local) => format!("srt://{local}"),
        None => format!("{}?mode=caller", address.place()),
    };
    Ok(Box::new(SrtTransport {
        link,
        location,
        latency: Duration::ZERO,
        failure: None,
        caught_up_at: OnceCell::new(),
    }))
}

impl SrtTransport {
    fn hand_over(&mut self, sink: &mut StreamSink) -> Flow {
        let mut flow = Flow::Silent;
        for event in self.link.take_events() {
            match event {
                SrtEvent::Data { bytes, arrival } => {
                    sink.push(&bytes, arrival);
                    flow = Flow::Heard;
                }
                SrtEvent::Gap(packets) => {
                    sink.reader.gap();
                    sink.count_irregular("lost", packets as u64);
                    let text = format!(
                        "SRT gave up on {packets} packets; try a latency above {} ms",
                        self.latency.as_millis()
                    );
                    sink.warn("srt_dropped", text);
                }
                SrtEvent::Overflow => {
                    sink.reader.gap();
                    let text = "some of the stream is lost: this box did not keep up";
                    sink.warn("srt_overflow", text.into());
                }
                SrtEvent::Connected { peer, latency } => {
                    self.latency = latency;
                    self.failure = None;
                    let latency = latency.as_millis();
                    sink.info(format!(
                        "connected to {peer}, with a latency of {latency} ms"
                    ));
                }
                SrtEvent::Closed { text, is_fault } => {
                    sink.reader.finish();
                    if is_fault {
                        sink.warn("connection", text);
                    } else {
                        sink.info(text);
                    }
                }
                SrtEvent::CallFailed(cause) => {
                    if self.failure.as_ref() != Some(&cause) {
                        sink.warn("srt_call", format!("{cause}; retrying"));
                        self.failure = Some(cause);
                    }
                }
                SrtEvent::Warning { kind, text } => sink.warn(kind, text),
                SrtEvent::Statistics(statistics) => {
                    sink.pending.push_back(Received::SrtStatistics(statistics));
                }
            }
        }
        flow
    }
}

impl Transport for SrtTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        timeout: Option<Duration>,
    ) -> io::Result<Flow> {
        self.link.start();
        stop.wait(&[self.link.events_fd()], timeout)?;
        Ok(self.hand_over(sink))
    }

    /// It is first asked at the stop, when SRT still holds the latency's worth of stream.
    fn is_behind(&self) -> bool {
        let now = Instant::now();
        now < *self.caught_up_at.get_or_init(|| now + self.latency)
    }

    fn close(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        self.link.close();
        self.hand_over(sink);
        Ok(())
    }
}
