//! Opens a receiving datagram socket, unicast or multicast.

use std::fmt;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::config::Address;
use crate::support::sys;

/// A third of a second at 744 Mbit/s. The kernel takes the memory only while datagrams wait.
const RECEIVE_BUFFER: usize = 32 << 20;

/// A receive buffer that is smaller than we asked for, in bytes.
#[derive(Clone, Copy)]
pub(super) struct Shortfall {
    pub wanted: usize,
    pub granted: usize,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kibibytes = self.granted >> 10;
        write!(
            f,
            "the receive buffer is only {kibibytes} KiB, so bursts may be lost; "
        )?;
        write!(f, "set net.core.rmem_max to {}", self.wanted)
    }
}

pub(super) fn bind(address: &Address) -> Result<(UdpSocket, Option<Shortfall>)> {
    let host = match address.local_address {
        Some(local) if !address.is_multicast() => local,
        _ => address.resolve()?.ip(),
    };
    let local = SocketAddr::new(host, address.receiving_port());
    let interface = address.find_interface()?;
    // A size that suited another program must not cost frames here.
    let wanted = RECEIVE_BUFFER.max(address.buffer_size.unwrap_or(0));
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    // Only the forced form, which needs privilege, passes net.core.rmem_max; the other is capped
    // silently.
    if setsockopt(&socket, sockopt::RcvBufForce, &wanted).is_err() {
        socket.set_recv_buffer_size(wanted)?;
    }
    if let Some(interface) = &interface {
        let name = &interface.name;
        socket
            .bind_device(Some(name.as_bytes()))
            .with_context(|| format!("cannot use the interface {name}"))?;
    }
    // A run of datagrams then passes through the kernel as one. Without it they only cost more.
    let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
    // Several programs may take one multicast group, but a unicast port in use must be an error.
    socket.set_reuse_address(local.ip().is_multicast())?;
    socket
        .bind(&local.into())
        .with_context(|| format!("cannot listen on {local}"))?;
    if local.ip().is_multicast() {
        join(
            &socket,
            local.ip(),
            interface.map_or(0, |interface| interface.index),
            &address.allowed_senders(),
        )?;
    }
    // The kernel reports twice what it grants.
    let granted = socket.recv_buffer_size()? / 2;
    let shortfall = (granted < wanted).then_some(Shortfall { wanted, granted });
    Ok((socket.into(), shortfall))
}

/// For each of `sources`, or for any if there are none.
fn join(socket: &Socket, group: IpAddr, interface: u32, sources: &[IpAddr]) -> Result<()> {
    ensure!(
        sources
            .iter()
            .all(|source| source.is_ipv4() == group.is_ipv4()),
        "the source and the group differ in IP version"
    );
    let join_for = |source| sys::join_group(socket.as_fd(), group, interface, source);
    let joined = if sources.is_empty() {
        join_for(None)
    } else {
        sources
            .iter()
            .try_for_each(|source| join_for(Some(*source)))
    };
    joined.with_context(|| format!("cannot join {group} (name an interface with ?iface=)"))
}
