//! A TCP port that takes one sender at a time.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::file::{READ_BYTES, read_once};
use super::{Flow, Intake, Notice, Source};
use crate::net::{self, Address};
use crate::stop::Stop;

/// A camera that reboots leaves its old connection open, so one that has been silent this long gives way.
const TAKEOVER: Duration = Duration::from_secs(1);
/// Enough reads to empty a socket's buffer.
const LAST_READS: usize = 64;

struct Port {
    listener: TcpListener,
    connection: Option<(TcpStream, SocketAddr)>,
    last_heard: Instant,
    buffer: Vec<u8>,
}

pub(super) fn open(address: &Address) -> Result<(Box<dyn Source>, String)> {
    let listener = net::tcp_listener(address)?;
    let location = format!("tcp://{}", listener.local_addr()?);
    Ok((
        Box::new(Port {
            listener,
            connection: None,
            last_heard: Instant::now(),
            buffer: vec![0; READ_BYTES],
        }),
        location,
    ))
}

impl Port {
    fn read_connection(&mut self, intake: &mut Intake) -> Flow {
        let Some((stream, peer)) = &mut self.connection else {
            return Flow::Silent;
        };
        let notice = match read_once(stream, &mut self.buffer, intake) {
            Ok(Flow::Ended) => Notice::Info(format!("{peer} has closed its connection")),
            Err(error) => Notice::Warning(
                "connection",
                format!("the connection from {peer} failed: {error}"),
            ),
            Ok(flow) => {
                self.last_heard = Instant::now();
                return flow;
            }
        };
        intake.notices.push(notice);
        intake.reader.finish();
        self.connection = None;
        Flow::Silent
    }

    fn accept(&mut self, intake: &mut Intake) -> io::Result<()> {
        let (stream, peer) = self.listener.accept()?;
        stream.set_nonblocking(true)?;
        intake.reader.finish();
        intake
            .notices
            .push(Notice::Info(format!("{peer} has connected")));
        (self.connection, self.last_heard) = (Some((stream, peer)), Instant::now());
        Ok(())
    }
}

impl Source for Port {
    fn read(
        &mut self,
        intake: &mut Intake,
        stop: &Stop,
        patience: Option<Duration>,
    ) -> io::Result<Flow> {
        let connection = self.connection.as_ref().map(|(stream, _)| stream.as_fd());
        let is_vacant = connection.is_none() || self.last_heard.elapsed() >= TAKEOVER;
        let watched: Vec<_> = connection
            .into_iter()
            .chain(is_vacant.then(|| self.listener.as_fd()))
            .collect();
        match stop.wait(
            &watched,
            if is_vacant {
                patience
            } else {
                patience.or(Some(TAKEOVER))
            },
        )? {
            Some(0) if self.connection.is_some() => return Ok(self.read_connection(intake)),
            Some(_) => {
                if let Err(error) = self.accept(intake) {
                    intake.notices.push(Notice::Warning(
                        "connection",
                        format!("cannot accept a connection: {error}"),
                    ));
                    stop.wait(&[], Some(super::REST))?;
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

    fn close(&mut self, intake: &mut Intake) -> io::Result<()> {
        if self.connection.is_none() {
            // There is usually nobody waiting.
            let _ = self.accept(intake);
        }
        (0..LAST_READS).find(|_| self.read_connection(intake) != Flow::Heard);
        Ok(())
    }
}
