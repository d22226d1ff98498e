//! Runs `rsrt` in steps, and carries datagrams to it and from it.

use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};
use rsrt::{SrtError, SrtListener, SrtOptions, SrtSocket};
use socket2::SockRef;
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinHandle, yield_now};

use super::packet::{BUFFER_PACKETS, CONCLUSION, Handshake};

/// Loopback sockets are emptied after each batch, but a NAK can set off many retransmissions.
const BRIDGE_BUFFER: usize = 4 << 20;
/// `rsrt` answers within two or three steps, or not at all.
pub(super) const STEPS_TO_ANSWER: usize = 8;
const LARGEST_HANDSHAKE: usize = 1500;

/// Its tasks run only when it is told to step, so no packet wakes a thread.
pub(super) struct Engine(Runtime);

/// What `rsrt` makes of a call.
pub(super) enum Answer {
    Accepted {
        socket: SrtSocket,
        bridge: UdpSocket,
        reply: Vec<u8>,
    },
    Rejected(u32),
}

impl Engine {
    pub(super) fn new() -> io::Result<Engine> {
        Builder::new_current_thread()
            .enable_all()
            .build()
            .map(Engine)
    }

    /// Does the work that is due, without waiting.
    pub(super) fn step(&self) {
        if self.0.metrics().num_alive_tasks() == 0 {
            return;
        }
        self.0.block_on(async {
            // `rsrt` sets a timer for every packet, and tokio makes a system call for each that is
            // earlier than all that it knows. None can be earlier than this one.
            let mut earliest = pin!(tokio::time::sleep(Duration::from_micros(1)));
            let _ = earliest.as_mut().now_or_never();
            // The first finds what is ready, and the second runs its tasks.
            yield_now().await;
            yield_now().await;
        });
    }

    /// Has `rsrt` call the returned socket, which stands for the listener.
    pub(super) fn call(
        &self,
        options: &SrtOptions,
    ) -> io::Result<(UdpSocket, JoinHandle<Result<SrtSocket, SrtError>>)> {
        let bridge = open_bridge()?;
        let call = SrtSocket::connect(bridge.local_addr()?, bridged(options));
        Ok((bridge, self.0.spawn(call)))
    }

    /// Puts a caller's conclusion to a listener that is made for it alone.
    pub(super) fn answer(&self, conclusion: Handshake<'_>, options: &SrtOptions) -> Result<Answer> {
        let binding = SrtListener::bind((Ipv4Addr::LOCALHOST, 0), bridged(options));
        let mut listener = self.0.block_on(binding)?;
        let bridge = open_bridge()?;
        bridge.connect(listener.local_addr())?;
        let invitation = self.exchange(&bridge, &conclusion.to_induction())?;
        let invitation = Handshake::parse(&invitation).context("there is no cookie")?;
        let reply = self.exchange(&bridge, &conclusion.with_cookie(invitation.cookie()))?;
        let step = Handshake::parse(&reply).map_or(0, Handshake::step);
        if step != CONCLUSION {
            return Ok(Answer::Rejected(step));
        }
        let accepted = listener.accept().now_or_never();
        let (socket, caller) = accepted.context("there is no connection")??;
        ensure!(
            SocketAddr::V4(caller) == bridge.local_addr()?,
            "another program on this box got in between"
        );
        Ok(Answer::Accepted {
            socket,
            bridge,
            reply,
        })
    }

    fn exchange(&self, bridge: &UdpSocket, request: &[u8]) -> Result<Vec<u8>> {
        bridge.send(request)?;
        let mut reply = vec![0; LARGEST_HANDSHAKE];
        let length = (0..STEPS_TO_ANSWER).find_map(|_| {
            self.step();
            bridge.recv(&mut reply).ok()
        });
        reply.truncate(length.context("its handshake is not valid")?);
        Ok(reply)
    }
}

fn open_bridge() -> io::Result<UdpSocket> {
    let bridge = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    bridge.set_nonblocking(true)?;
    SockRef::from(&bridge).set_recv_buffer_size(BRIDGE_BUFFER)?;
    Ok(bridge)
}

fn bridged(options: &SrtOptions) -> SrtOptions {
    SrtOptions {
        local_addr: Some(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)),
        udp_recv_buffer: Some(BRIDGE_BUFFER),
        flow_window: BUFFER_PACKETS as u32,
        recv_buffer_pkts: BUFFER_PACKETS,
        send_buffer_pkts: BUFFER_PACKETS,
        ..options.clone()
    }
}

/// A connected socket needs no `target`. What cannot be sent is lost, which SRT is there to mend.
pub(super) fn send_all(socket: &UdpSocket, target: Option<SocketAddr>, datagrams: &[&[u8]]) {
    let messages: Vec<_> = datagrams
        .iter()
        .map(|bytes| [IoSlice::new(bytes)])
        .collect();
    let targets = vec![target.map(SockaddrStorage::from); messages.len()];
    let mut rest = &messages[..];
    while !rest.is_empty() {
        let mut headers = MultiHeaders::preallocate(rest.len(), None);
        let flags = MsgFlags::empty();
        match sendmmsg(socket.as_raw_fd(), &mut headers, rest, &targets, [], flags) {
            Ok(sent) => rest = &rest[sent.count()..],
            Err(Errno::EINTR) => {}
            Err(_) => return,
        }
    }
}
