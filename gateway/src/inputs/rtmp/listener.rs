//! A port's thread: accepts callers, and hands those that publish to their inputs.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::time::Duration;

use mxf_sources::RtmpEvent;

use super::connection::Connection;
use super::route::Routes;
use crate::inputs::transport::Flow;
use crate::support::Stop;
use crate::support::log::Throttle;

/// Callers that have not yet asked to publish.
const MAX_CALLERS: usize = 64;
const TIME_TO_SPEAK: Duration = Duration::from_secs(5);
const TIME_TO_PUBLISH: Duration = Duration::from_secs(15);
const CHECK_EVERY: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_millis(100);
const READ_BYTES: usize = 4096;

pub(super) struct Listener {
    socket: TcpListener,
    routes: Routes,
    stop: Stop,
    /// Oldest first.
    callers: Vec<Connection>,
    faults: Throttle,
}

impl Listener {
    pub(super) fn new(socket: TcpListener, local: SocketAddr, routes: Routes, stop: Stop) -> Self {
        Listener {
            socket,
            routes,
            stop,
            callers: Vec::new(),
            faults: Throttle::new(format!("rtmp://{local}")),
        }
    }

    pub(super) fn run(mut self) {
        while !self.stop.is_raised() {
            if let Err(error) = self.turn() {
                let text = format!("cannot accept a connection: {error}");
                self.faults.warn("accept", text);
                std::thread::sleep(RETRY_AFTER);
            }
        }
    }

    fn turn(&mut self) -> io::Result<()> {
        let mut watched = vec![self.socket.as_fd()];
        watched.extend(self.callers.iter().map(AsFd::as_fd));
        let timeout = (!self.callers.is_empty()).then_some(CHECK_EVERY);
        self.stop.wait(&watched, timeout)?;
        // Each has a turn, so that none can hold the others up.
        for caller in std::mem::take(&mut self.callers) {
            self.serve(caller);
        }
        self.accept()
    }

    fn accept(&mut self) -> io::Result<()> {
        let (stream, peer) = match self.socket.accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            accepted => accepted?,
        };
        // The newcomer stays, or idle callers could keep an encoder out.
        if self.callers.len() == MAX_CALLERS {
            let mut callers = self.callers.iter();
            let silent = callers.position(|caller| caller.last_heard.is_none());
            let dropped = self.callers.remove(silent.unwrap_or(0)).peer;
            let text = format!("{dropped} is dropped: {MAX_CALLERS} callers have yet to publish");
            self.faults.warn("crowd", text);
        }
        self.callers.push(Connection::new(stream, peer)?);
        Ok(())
    }

    fn serve(&mut self, mut caller: Connection) {
        let peer = caller.peer;
        let event = match caller.receive(&mut [0; READ_BYTES]) {
            // A check that the port is open is not worth a line.
            Ok(Flow::Ended) if caller.last_heard.is_none() => return,
            Ok(Flow::Ended) => {
                let text = format!("{peer} hung up without publishing");
                return self.faults.warn("hung_up", text);
            }
            Ok(_) => caller.session.pop(),
            Err(error) => Err(error.to_string()),
        };
        caller.send();
        let age = caller.opened.elapsed();
        let (kind, cause) = match event {
            Ok(Some(RtmpEvent::Publish { path })) => return self.hand_over(caller, &path),
            Err(cause) => ("protocol", cause),
            Ok(_) if caller.last_heard.is_none() && age >= TIME_TO_SPEAK => {
                let seconds = TIME_TO_SPEAK.as_secs();
                ("silent", format!("it has said nothing for {seconds} s"))
            }
            Ok(_) if age >= TIME_TO_PUBLISH => {
                let seconds = TIME_TO_PUBLISH.as_secs();
                ("slow", format!("it has not published within {seconds} s"))
            }
            Ok(_) => return self.callers.push(caller),
        };
        let text = format!("{peer} is dropped: {cause}");
        self.faults.warn(kind, text);
    }

    /// No part of `path` is logged: an encoder that is set up wrongly may have its key in any.
    fn hand_over(&mut self, publisher: Connection, path: &str) {
        let peer = publisher.peer;
        let routes = self.routes.lock().clone();
        let takers = routes.iter().filter(|route| route.address.takes(path));
        let (kind, cause) = match takers.min_by_key(|route| route.address.wildcards()) {
            Some(route) => {
                if route.offer(publisher) {
                    return;
                }
                ("queue", "too many encoders have its stream key")
            }
            None => {
                publisher.refuse("No input has this application and stream key.");
                let mut addresses = routes.iter().map(|route| &route.address);
                if addresses.any(|address| address.takes_application(path)) {
                    ("key", "no input has its stream key")
                } else {
                    ("application", "no input has its application name")
                }
            }
        };
        let text = format!("{peer} is refused: {cause}");
        self.faults.warn(kind, text);
    }
}
