//! Puts a stream's KLVs on the wire, spread over the time that they stand for.

use std::fs::File;
use std::io::{self, BufWriter, IoSlice, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mxf_klv::Klv;
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg, sendmsg,
};
use smpte2110_rtp::{Direction, FecEncoder, Packetizer};
use uuid::Uuid;

use super::socket::datagram_sender;
use crate::config::{Address, Endpoint, parity_port};

/// Datagrams sent back to back. Switches and default socket buffers take this many.
const BURST: usize = 32;
const LARGEST_JOINED: usize = 65_000;
const PARITY_HEADER: usize = 16;

pub(crate) enum StreamSender {
    Datagrams(Datagrams),
    Bytes(BufWriter<Box<dyn Write + Send>>),
}

pub(crate) struct Datagrams {
    legs: Vec<Leg>,
    size: usize,
    /// With the timestamp of the stream's start, and the clock's rate.
    rtp: Option<(Packetizer, u32, u32)>,
}

struct Leg {
    socket: UdpSocket,
    target: SocketAddr,
    parity: Option<FecEncoder>,
    gso: bool,
}

impl StreamSender {
    /// A URL's own `pkt_size` goes before `datagram_size`. `patience` limits each wait for a TCP receiver.
    pub(crate) fn open(
        endpoint: &Endpoint,
        datagram_size: usize,
        patience: Option<Duration>,
    ) -> Result<StreamSender> {
        let writer: Box<dyn Write + Send> = match endpoint {
            Endpoint::Udp(address) => {
                return Datagrams::open(std::slice::from_ref(address), datagram_size, None);
            }
            Endpoint::Rtp { legs, clock_rate } => {
                return Datagrams::open(legs, datagram_size, Some(*clock_rate));
            }
            Endpoint::Tcp(address) => {
                let target = address.resolve()?;
                let stream = patience.map_or_else(
                    || TcpStream::connect(target),
                    |patience| TcpStream::connect_timeout(&target, patience),
                );
                return StreamSender::over(
                    stream.with_context(|| format!("cannot connect to {target}"))?,
                    patience,
                );
            }
            // A slip of the arguments must not cost a recording.
            Endpoint::File(path) => Box::new(
                File::create_new(path)
                    .with_context(|| format!("cannot create {}", path.display()))?,
            ),
            Endpoint::FreeD(_) | Endpoint::OpenTrackIo(_) => {
                bail!("MXF cannot be sent in a tracker's protocol")
            }
            Endpoint::Standard => Box::new(io::stdout()),
        };
        Ok(StreamSender::Bytes(BufWriter::new(writer)))
    }

    /// To a TCP receiver that is connected, whichever end called.
    pub(crate) fn over(stream: TcpStream, patience: Option<Duration>) -> Result<StreamSender> {
        stream.set_write_timeout(patience)?;
        stream.set_nodelay(true)?;
        Ok(StreamSender::Bytes(BufWriter::new(Box::new(stream))))
    }

    /// Sends `triplets`, which stand at `time` in the stream, during `window`; at once if there is none.
    pub(crate) fn send(
        &mut self,
        triplets: &[Klv],
        time: Duration,
        window: Option<Range<Instant>>,
    ) -> io::Result<()> {
        if let Some(window) = &window {
            sleep_until(window.start);
        }
        match self {
            StreamSender::Datagrams(datagrams) => datagrams.send(triplets, time, window),
            StreamSender::Bytes(writer) => {
                triplets.iter().try_for_each(|klv| {
                    writer
                        .write_all(&klv.head())
                        .and_then(|()| writer.write_all(&klv.value))
                })?;
                writer.flush()
            }
        }
    }
}

fn sleep_until(due: Instant) {
    std::thread::sleep(due.saturating_duration_since(Instant::now()));
}

impl Datagrams {
    fn open(addresses: &[Address], size: usize, clock_rate: Option<u32>) -> Result<StreamSender> {
        let leg = |address: &Address| {
            let (socket, target) = datagram_sender(address)?;
            address
                .fec
                .iter()
                .try_for_each(|_| parity_port(target.port(), Direction::Row).map(drop))?;
            Ok(Leg {
                socket,
                target,
                parity: address.fec.map(FecEncoder::new),
                gso: address.gso,
            })
        };
        let size = addresses
            .iter()
            .filter_map(|address| address.packet_size)
            .min()
            .map_or(size, usize::from);
        // A parity packet is longer than those that it covers.
        let size = size
            - if addresses.iter().any(|address| address.fec.is_some()) {
                PARITY_HEADER
            } else {
                0
            };
        // A UUID's first 48 bits and last 32 are random.
        let random = Uuid::new_v4().as_u128();
        let rtp = clock_rate.map(|rate| {
            (
                Packetizer::new((random >> 96) as u32, (random >> 80) as u16, size),
                random as u32,
                rate,
            )
        });
        Ok(StreamSender::Datagrams(Datagrams {
            legs: addresses.iter().map(leg).collect::<Result<_>>()?,
            size,
            rtp,
        }))
    }

    fn send(
        &mut self,
        triplets: &[Klv],
        time: Duration,
        window: Option<Range<Instant>>,
    ) -> io::Result<()> {
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        match &mut self.rtp {
            Some((packetizer, zero, rate)) => {
                let timestamp = zero.wrapping_add(
                    ((time.as_nanos() * u128::from(*rate) + 500_000_000) / 1_000_000_000) as u32,
                );
                for klv in triplets {
                    packetizer.split(&[&klv.head(), &klv.value], timestamp, |packet| {
                        packet
                            .iter()
                            .for_each(|piece| bytes.extend_from_slice(piece));
                        ends.push(bytes.len());
                    });
                }
            }
            None => {
                bytes = Klv::concat(triplets);
                ends.extend(
                    (0..bytes.len())
                        .step_by(self.size)
                        .map(|start| bytes.len().min(start + self.size)),
                );
            }
        }
        let starts = std::iter::once(&0).chain(&ends);
        let datagrams: Vec<_> = starts
            .zip(&ends)
            .map(|(&start, &end)| [IoSlice::new(&bytes[start..end])])
            .collect();
        for (number, burst) in datagrams.chunks(BURST).enumerate() {
            if let Some(window) = &window {
                sleep_until(
                    window.start
                        + (window.end - window.start)
                            .mul_f64((number * BURST) as f64 / datagrams.len() as f64),
                );
            }
            // One leg's network may be down: that is what the other is for.
            self.legs
                .iter_mut()
                .map(|leg| leg.send(burst))
                .reduce(Result::or)
                .transpose()?;
        }
        Ok(())
    }
}

impl Leg {
    fn send(&mut self, burst: &[[IoSlice<'_>; 1]]) -> io::Result<()> {
        let parity: Vec<_> = self
            .parity
            .iter_mut()
            .flat_map(|parity| {
                burst
                    .iter()
                    .flat_map(|[packet]| parity.push(packet))
                    .collect::<Vec<_>>()
            })
            .collect();
        let (targets, mut rest) = ([Some(SockaddrStorage::from(self.target)); BURST], burst);
        while !rest.is_empty() {
            let sent = if self.gso {
                self.send_joined(rest)
            } else {
                let mut headers = MultiHeaders::preallocate(rest.len(), None);
                sendmmsg(
                    self.socket.as_raw_fd(),
                    &mut headers,
                    rest,
                    targets,
                    [],
                    MsgFlags::empty(),
                )
                .map(Iterator::count)
            };
            match sent {
                Ok(count) => rest = &rest[count..],
                Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.send_parity(parity)
    }

    /// Sends as many as can be cut from one buffer: all of one size, but for a shorter last one.
    fn send_joined(&self, datagrams: &[[IoSlice<'_>; 1]]) -> nix::Result<usize> {
        let (all, size) = (datagrams.as_flattened(), datagrams[0][0].len());
        let equal = all
            .iter()
            .take_while(|datagram| datagram.len() == size)
            .count();
        let count = (equal + usize::from(all.get(equal).is_some_and(|last| last.len() < size)))
            .min(LARGEST_JOINED / size)
            .max(1);
        let (cut, target) = (
            [ControlMessage::UdpGsoSegments(&(size as u16))],
            SockaddrStorage::from(self.target),
        );
        sendmsg(
            self.socket.as_raw_fd(),
            &all[..count],
            &cut,
            MsgFlags::empty(),
            Some(&target),
        )
        .map(|_| count)
    }

    fn send_parity(&self, packets: Vec<(Direction, Vec<u8>)>) -> io::Result<()> {
        let target = |direction: Direction| {
            SocketAddr::new(self.target.ip(), self.target.port() + direction as u16)
        };
        packets.into_iter().try_for_each(|(direction, packet)| {
            self.socket.send_to(&packet, target(direction)).map(drop)
        })
    }
}

impl Drop for Leg {
    /// The stream is over, so there is nobody left to tell of a failure.
    fn drop(&mut self) {
        let due = self
            .parity
            .as_mut()
            .map(FecEncoder::flush)
            .unwrap_or_default();
        drop(self.send_parity(due));
    }
}
