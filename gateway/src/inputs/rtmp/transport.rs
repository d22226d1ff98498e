//! One input's publisher, and the choice between it and a newcomer with the same key.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use mxf_sources::RtmpEvent;

use super::connection::Connection;
use super::port::Registration;
use crate::config::RtmpAddress;
use crate::inputs::transport::{Flow, READ_BYTES, StreamSink, Transport};
use crate::support::Stop;

/// An encoder that restarts leaves its old connection open, so one that has been silent this long
/// gives way. Silence alone never ends a connection.
const TAKEOVER: Duration = Duration::from_secs(1);
/// For a host that has called while the publisher was sending. It is a second encoder, and must
/// not get in through a stall of the first.
const RIVAL_TAKEOVER: Duration = Duration::from_secs(10);
/// A newcomer is refused if the publisher has not given way in this time.
const NEWCOMER_WAIT: Duration = Duration::from_millis(1500);
/// The same, while the publisher's bytes are still being read: its end may be behind them.
const LONGEST_NEWCOMER_WAIT: Duration = Duration::from_secs(5);
const CHECK_EVERY: Duration = Duration::from_millis(50);
/// Enough reads to empty a socket's buffer.
const LAST_READS: usize = 128;

struct Publisher {
    connection: Connection,
    /// The last other host that was refused in its favour.
    rival: Option<IpAddr>,
}

struct RtmpTransport {
    registration: Registration,
    location: String,
    publisher: Option<Publisher>,
    /// One that has asked to publish, and since when.
    newcomer: Option<(Connection, Instant)>,
    buffer: Vec<u8>,
}

pub(in crate::inputs) fn open(address: &RtmpAddress) -> Result<Box<dyn Transport>> {
    let registration = Registration::new(address)?;
    let location = format!("rtmp://{}{}", registration.local, address.shown_path());
    Ok(Box::new(RtmpTransport {
        registration,
        location,
        publisher: None,
        newcomer: None,
        buffer: vec![0; READ_BYTES],
    }))
}

impl RtmpTransport {
    fn read_publisher(&mut self, sink: &mut StreamSink) -> Flow {
        let Some(Publisher { connection, .. }) = &mut self.publisher else {
            return Flow::Silent;
        };
        let peer = connection.peer;
        let address = &self.registration.route.address;
        let outcome = match connection.receive(&mut self.buffer) {
            Ok(Flow::Ended) => Ok(Flow::Ended),
            Ok(flow) => pass_on(connection, address, sink).map(|()| flow),
            Err(error) => Err(error.to_string()),
        };
        match outcome {
            Ok(Flow::Ended) => sink.info(format!("{peer} has closed its connection")),
            Ok(flow) => return flow,
            Err(cause) => sink.warn("connection", format!("{peer} is dropped: {cause}")),
        }
        sink.reader.finish();
        self.publisher = None;
        Flow::Silent
    }

    /// Lets the newcomer in, refuses it, or leaves it waiting.
    fn judge_newcomer(&mut self, sink: &mut StreamSink) {
        let Some((newcomer, since)) = self.newcomer.take() else {
            return;
        };
        let Some(Publisher { connection, rival }) = &mut self.publisher else {
            return self.admit(newcomer, sink);
        };
        let peer = newcomer.peer;
        let holder = connection.peer;
        let takeover = if *rival == Some(peer.ip()) {
            RIVAL_TAKEOVER
        } else {
            TAKEOVER
        };
        let is_behind = connection.is_readable();
        let last_heard = connection.last_heard.unwrap_or(connection.opened);
        if !is_behind && last_heard.elapsed() >= takeover {
            sink.info(format!("{peer} takes over from {holder}, which is silent"));
            sink.reader.finish();
            return self.admit(newcomer, sink);
        }
        let wait = if is_behind {
            LONGEST_NEWCOMER_WAIT
        } else {
            NEWCOMER_WAIT
        };
        if since.elapsed() < wait {
            self.newcomer = Some((newcomer, since));
            return;
        }
        if peer.ip() != holder.ip() {
            *rival = Some(peer.ip());
        }
        newcomer.refuse("Another encoder is publishing with this stream key.");
        let text = format!("{peer} is refused: {holder} is already publishing here");
        sink.warn("second_publisher", text);
    }

    fn admit(&mut self, mut connection: Connection, sink: &mut StreamSink) {
        sink.info(format!("{} is publishing", connection.peer));
        connection.session.accept();
        connection.last_heard = Some(Instant::now());
        self.publisher = Some(Publisher {
            connection,
            rival: None,
        });
        // This sends the answer, and passes on whatever did not wait for it.
        self.read_publisher(sink);
    }
}

/// Hands over all that the session has, and sends its answers.
fn pass_on(
    connection: &mut Connection,
    address: &RtmpAddress,
    sink: &mut StreamSink,
) -> Result<(), String> {
    while let Some(event) = connection.session.pop()? {
        match event {
            RtmpEvent::Item(item) => sink.push_item(item),
            RtmpEvent::Unpublish => sink.reader.finish(),
            RtmpEvent::Publish { path } if address.takes(&path) => {
                sink.reader.finish();
                connection.session.accept();
            }
            RtmpEvent::Publish { .. } => return Err("it has changed its stream key".into()),
        }
    }
    connection.send();
    Ok(())
}

impl Transport for RtmpTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        mut timeout: Option<Duration>,
    ) -> io::Result<Flow> {
        let route = &self.registration.route;
        if !route.is_started() {
            route.start();
            if self.registration.is_shadowed() {
                let text = "an older input has the same port, application and stream key, \
                            and gets the encoder for as long as it runs";
                sink.warn("same_key", text.into());
                return Ok(Flow::Silent);
            }
        }
        // The route comes first, or a busy publisher would hide it.
        let mut watched = Vec::new();
        if self.newcomer.is_none() {
            watched.push(route.as_fd());
        } else {
            timeout = Some(CHECK_EVERY);
        }
        if let Some(publisher) = &self.publisher {
            watched.push(publisher.connection.as_fd());
        }
        if stop.wait(&watched, timeout)? == Some(0) && self.newcomer.is_none() {
            self.newcomer = route.take().map(|newcomer| (newcomer, Instant::now()));
        }
        let bytes_before = sink.bytes;
        let flow = self.read_publisher(sink);
        self.judge_newcomer(sink);
        if sink.bytes > bytes_before {
            return Ok(Flow::Heard);
        }
        Ok(flow)
    }

    fn is_behind(&self) -> bool {
        self.publisher
            .as_ref()
            .is_some_and(|publisher| publisher.connection.is_readable())
    }

    fn close(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        for _ in 0..LAST_READS {
            if self.read_publisher(sink) != Flow::Heard {
                break;
            }
        }
        Ok(())
    }
}
