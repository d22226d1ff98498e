//! A TCP port that takes one sender at a time.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::transport::{Flow, READ_BYTES, StreamSink, Transport};
use crate::config::Address;
use crate::support::Stop;

/// A camera that reboots leaves its old connection open, so one that has been silent this long
/// gives way.
const TAKEOVER: Duration = Duration::from_secs(1);
const RETRY_ACCEPT_AFTER: Duration = Duration::from_millis(100);
/// Enough reads to empty a socket's buffer.
const LAST_READS: usize = 64;

struct TcpTransport {
    listener: TcpListener,
    location: String,
    connection: Option<(TcpStream, SocketAddr)>,
    last_heard: Instant,
    buffer: Vec<u8>,
}

pub(super) fn open(address: &Address) -> Result<Box<dyn Transport>> {
    let listener = address.listen_tcp()?;
    let location = format!("tcp://{}", listener.local_addr()?);
    Ok(Box::new(TcpTransport {
        listener,
        location,
        connection: None,
        last_heard: Instant::now(),
        buffer: vec![0; READ_BYTES],
    }))
}

impl TcpTransport {
    fn read_connection(&mut self, sink: &mut StreamSink) -> Flow {
        let Some((stream, peer)) = &mut self.connection else {
            return Flow::Silent;
        };
        match sink.read_from(stream, &mut self.buffer) {
            Ok(Flow::Ended) => sink.info(format!("{peer} has closed its connection")),
            Err(error) => sink.warn(
                "connection",
                format!("the connection from {peer} failed: {error}"),
            ),
            Ok(flow) => {
                self.last_heard = Instant::now();
                return flow;
            }
        }
        sink.reader.finish();
        self.connection = None;
        Flow::Silent
    }

    fn accept(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        let (stream, peer) = self.listener.accept()?;
        stream.set_nonblocking(true)?;
        sink.reader.finish();
        sink.info(format!("{peer} has connected"));
        self.connection = Some((stream, peer));
        self.last_heard = Instant::now();
        Ok(())
    }
}

impl Transport for TcpTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        mut timeout: Option<Duration>,
    ) -> io::Result<Flow> {
        let mut watched = Vec::new();
        if let Some((stream, _)) = &self.connection {
            watched.push(stream.as_fd());
        }
        if self.connection.is_none() || self.last_heard.elapsed() >= TAKEOVER {
            watched.push(self.listener.as_fd());
        } else {
            timeout = timeout.or(Some(TAKEOVER));
        }
        match stop.wait(&watched, timeout)? {
            Some(0) if self.connection.is_some() => return Ok(self.read_connection(sink)),
            Some(_) => {
                if let Err(error) = self.accept(sink) {
                    sink.warn("connection", format!("cannot accept a connection: {error}"));
                    stop.wait(&[], Some(RETRY_ACCEPT_AFTER))?;
                }
            }
            None => {}
        }
        Ok(Flow::Silent)
    }

    fn is_behind(&self) -> bool {
        self.connection
            .as_ref()
            .is_some_and(|(stream, _)| stream.peek(&mut [0]).is_ok())
    }

    fn close(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        if self.connection.is_none() {
            // There is usually nobody waiting.
            let _ = self.accept(sink);
        }
        for _ in 0..LAST_READS {
            if self.read_connection(sink) != Flow::Heard {
                break;
            }
        }
        Ok(())
    }
}
