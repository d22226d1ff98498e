//! One caller's socket, and its RTMP session.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Instant, SystemTime};

use mxf_sources::RtmpSession;

use crate::inputs::transport::Flow;

pub(super) struct Connection {
    stream: TcpStream,
    pub peer: SocketAddr,
    pub session: RtmpSession,
    pub opened: Instant,
    /// `None` until it has sent something.
    pub last_heard: Option<Instant>,
}

impl Connection {
    pub(super) fn new(stream: TcpStream, peer: SocketAddr) -> io::Result<Connection> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        Ok(Connection {
            stream,
            peer,
            session: RtmpSession::default(),
            opened: Instant::now(),
            last_heard: None,
        })
    }

    /// One read, into the session.
    pub(super) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Flow> {
        match self.stream.read(buffer) {
            Ok(0) => Ok(Flow::Ended),
            Ok(count) => {
                self.last_heard = Some(Instant::now());
                self.session.push(&buffer[..count], SystemTime::now());
                Ok(Flow::Heard)
            }
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(Flow::Silent),
                // An encoder that closes with one of our answers unread causes this.
                ErrorKind::ConnectionReset => Ok(Flow::Ended),
                _ => Err(error),
            },
        }
    }

    /// Sends as much of the session's output as the socket takes.
    pub(super) fn send(&mut self) {
        let output = self.session.output();
        if output.is_empty() {
            return;
        }
        match self.stream.write(output) {
            Ok(count) => drop(output.drain(..count)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // The peer has gone, but what it sent before that is still to be read.
            Err(_) => output.clear(),
        }
    }

    /// Tells the peer why, and hangs up.
    pub(super) fn refuse(mut self, reason: &'static str) {
        self.session.refuse(reason);
        self.send();
    }

    /// Whether a read would find bytes, or their end.
    pub(super) fn is_readable(&self) -> bool {
        self.stream.peek(&mut [0]).is_ok()
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
