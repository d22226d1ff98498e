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
use tracing::info;
use uuid::Uuid;

use super::pacing::{BURST, sleep_until, wait_for_burst};
use super::socket::datagram_sender;
use super::srt::{SrtOutput, SrtSender};
use crate::config::{Address, Endpoint, SrtAddress, parity_port};
use crate::support::Stop;

const LARGEST_JOINED: usize = 65_000;
const PARITY_HEADER: usize = 16;

pub(crate) enum StreamSender {
    Datagrams(DatagramSender),
    Bytes(BufWriter<Box<dyn Write + Send>>),
    Srt(SrtSender),
}

pub(crate) struct DatagramSender {
    legs: Vec<LegSender>,
    size: usize,
    rtp: Option<RtpSender>,
}

struct RtpSender {
    packetizer: Packetizer,
    first_timestamp: u32,
    clock_rate: u32,
}

struct LegSender {
    socket: UdpSocket,
    target: SocketAddr,
    parity: Option<FecEncoder>,
    gso: bool,
}

impl StreamSender {
    /// A URL's own `pkt_size` goes before `datagram_size`. `timeout` limits each wait for a TCP
    /// receiver.
    pub(crate) fn open(
        endpoint: &Endpoint,
        datagram_size: usize,
        timeout: Option<Duration>,
    ) -> Result<StreamSender> {
        let writer: Box<dyn Write + Send> = match endpoint {
            Endpoint::Udp(address) => {
                return DatagramSender::open(std::slice::from_ref(address), datagram_size, None);
            }
            Endpoint::Rtp { legs, clock_rate } => {
                return DatagramSender::open(legs, datagram_size, Some(*clock_rate));
            }
            Endpoint::Tcp(address) => {
                let target = address.resolve()?;
                let stream = match timeout {
                    Some(timeout) => TcpStream::connect_timeout(&target, timeout),
                    None => TcpStream::connect(target),
                };
                let stream = stream.with_context(|| format!("cannot connect to {target}"))?;
                return StreamSender::over(stream, timeout);
            }
            // A mistake in the arguments must not overwrite a recording.
            Endpoint::File(path) => Box::new(
                File::create_new(path)
                    .with_context(|| format!("cannot create {}", path.display()))?,
            ),
            Endpoint::FreeD(_) | Endpoint::OpenTrackIo(_) => {
                bail!("MXF cannot be sent in a tracker's protocol")
            }
            Endpoint::Srt(address) => {
                let never = Stop::new()?;
                let sender = StreamSender::open_srt(address, datagram_size, &never)?;
                return sender.context("there is no receiver");
            }
            Endpoint::Rtsp(_) | Endpoint::Rtmp(_) | Endpoint::St2110(_) | Endpoint::Command(_) => {
                bail!("MXF can be sent only to udp://, rtp://, tcp://, srt:// or a file")
            }
            Endpoint::Standard => Box::new(io::stdout()),
        };
        Ok(StreamSender::Bytes(BufWriter::new(writer)))
    }

    /// Calls an SRT receiver, or waits for one to call. Returns `None` if `stop` comes first.
    pub(crate) fn open_srt(
        address: &SrtAddress,
        datagram_size: usize,
        stop: &Stop,
    ) -> Result<Option<StreamSender>> {
        let output = SrtOutput::open(address, datagram_size, address.place(), None)?;
        if let Some(local) = output.listens_on() {
            info!("ready: waiting for a receiver on srt://{local}");
        }
        Ok(output.wait_for_sender(None, stop)?.map(StreamSender::Srt))
    }

    /// To a TCP receiver that is connected, whichever end called.
    pub(crate) fn over(stream: TcpStream, timeout: Option<Duration>) -> Result<StreamSender> {
        stream.set_write_timeout(timeout)?;
        stream.set_nodelay(true)?;
        Ok(StreamSender::Bytes(BufWriter::new(Box::new(stream))))
    }

    /// Sends `triplets`, which stand at `time` in the stream, during `window`; at once if there is
    /// none.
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
                for klv in triplets {
                    writer.write_all(&klv.head())?;
                    writer.write_all(&klv.value)?;
                }
                writer.flush()
            }
            StreamSender::Srt(sender) => sender.send(Klv::concat(triplets).into(), window.as_ref()),
        }
    }

    /// Waits until closing would lose nothing that has been sent.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        match self {
            StreamSender::Srt(sender) => sender.flush(),
            StreamSender::Datagrams(_) | StreamSender::Bytes(_) => Ok(()),
        }
    }
}

impl DatagramSender {
    fn open(addresses: &[Address], size: usize, clock_rate: Option<u32>) -> Result<StreamSender> {
        let packet_sizes = addresses.iter().filter_map(|address| address.packet_size);
        let mut size = packet_sizes.min().map_or(size, usize::from);
        // A parity packet is longer than those that it covers.
        if addresses.iter().any(|address| address.fec.is_some()) {
            size -= PARITY_HEADER;
        }
        // A UUID's first 48 bits and last 32 are random.
        let random = Uuid::new_v4().as_u128();
        let rtp = clock_rate.map(|clock_rate| RtpSender {
            packetizer: Packetizer::new((random >> 96) as u32, (random >> 80) as u16, size),
            first_timestamp: random as u32,
            clock_rate,
        });
        let legs = addresses
            .iter()
            .map(LegSender::open)
            .collect::<Result<_>>()?;
        Ok(StreamSender::Datagrams(DatagramSender { legs, size, rtp }))
    }

    fn send(
        &mut self,
        triplets: &[Klv],
        time: Duration,
        window: Option<Range<Instant>>,
    ) -> io::Result<()> {
        let mut bytes = Vec::new();
        let mut ends = Vec::new();
        match &mut self.rtp {
            Some(rtp) => {
                let ticks =
                    (time.as_nanos() * u128::from(rtp.clock_rate) + 500_000_000) / 1_000_000_000;
                let timestamp = rtp.first_timestamp.wrapping_add(ticks as u32);
                for klv in triplets {
                    rtp.packetizer
                        .split(&[&klv.head(), &klv.value], timestamp, |packet| {
                            for piece in packet.iter() {
                                bytes.extend_from_slice(piece);
                            }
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
            wait_for_burst(number, datagrams.len(), window.as_ref());
            // Every leg is sent to, and one success is enough: one leg's network may be down.
            let outcomes = self.legs.iter_mut().map(|leg| leg.send(burst));
            outcomes.reduce(Result::or).transpose()?;
        }
        Ok(())
    }
}

impl LegSender {
    fn open(address: &Address) -> Result<LegSender> {
        let (socket, target) = datagram_sender(address)?;
        if address.fec.is_some() {
            // This checks that the highest parity port exists.
            parity_port(target.port(), Direction::Row)?;
        }
        Ok(LegSender {
            socket,
            target,
            parity: address.fec.map(FecEncoder::new),
            gso: address.gso,
        })
    }

    fn send(&mut self, burst: &[[IoSlice<'_>; 1]]) -> io::Result<()> {
        let mut parity = Vec::new();
        if let Some(encoder) = &mut self.parity {
            for [packet] in burst {
                parity.extend(encoder.push(packet));
            }
        }
        let targets = [Some(SockaddrStorage::from(self.target)); BURST];
        let mut rest = burst;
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
        let all = datagrams.as_flattened();
        let size = all[0].len();
        let equal = all
            .iter()
            .take_while(|datagram| datagram.len() == size)
            .count();
        let has_shorter_last = all.get(equal).is_some_and(|last| last.len() < size);
        let joinable = equal + usize::from(has_shorter_last);
        let count = joinable.min(LARGEST_JOINED / size).max(1);
        let segment_size = size as u16;
        let cut = [ControlMessage::UdpGsoSegments(&segment_size)];
        let target = SockaddrStorage::from(self.target);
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
        for (direction, packet) in packets {
            self.socket.send_to(&packet, target(direction))?;
        }
        Ok(())
    }
}

impl Drop for LegSender {
    /// The stream is over, so there is nobody left to tell of a failure.
    fn drop(&mut self) {
        let due = self
            .parity
            .as_mut()
            .map(FecEncoder::flush)
            .unwrap_or_default();
        let _ = self.send_parity(due);
    }
}
