//! Opens datagram sockets, unicast or multicast.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{setsockopt, sockopt};
use smpte2110_rtp::Direction;
use socket2::{Domain, Socket, Type};

use super::Address;
use crate::sys;

/// A third of a second at 744 Mbit/s. The kernel takes the memory only while datagrams wait.
const RECEIVE_BUFFER: usize = 32 << 20;

/// A receive buffer that is smaller than we asked for, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Shortfall {
    pub wanted: usize,
    pub granted: usize,
}

pub(crate) fn resolve(address: &Address) -> Result<SocketAddr> {
    let found = (address.host.as_str(), address.port).to_socket_addrs();
    let found = found.with_context(|| format!("cannot resolve {}", address.host))?;
    // A camera that is told "localhost" or a name nearly always means IPv4.
    found
        .min_by_key(SocketAddr::is_ipv6)
        .with_context(|| format!("{} has no address", address.host))
}

pub(crate) fn parity_port(media: u16, direction: Direction) -> Result<u16> {
    media
        .checked_add(direction as u16)
        .with_context(|| format!("port {media} leaves no room for parity above it"))
}

/// The name and index of the interface that `address` asks for.
fn interface(address: &Address) -> Result<Option<(String, u32)>> {
    // For a group, FFmpeg's `localaddr` picks the interface.
    let local = address
        .local_address
        .filter(|local| address.is_multicast() && !local.is_unspecified());
    let Some(wanted) = address
        .interface
        .clone()
        .or(local.map(|local| local.to_string()))
    else {
        return Ok(None);
    };
    let name = match wanted.parse::<IpAddr>() {
        Err(_) => wanted,
        Ok(ip) => {
            let mut owners = getifaddrs()?.filter(|interface| {
                interface.address.is_some_and(|own| {
                    own.as_sockaddr_in().is_some_and(|own| own.ip() == ip)
                        || own.as_sockaddr_in6().is_some_and(|own| own.ip() == ip)
                })
            });
            owners
                .next()
                .with_context(|| format!("no interface has the address {ip}"))?
                .interface_name
        }
    };
    let index = if_nametoindex(name.as_str())
        .ok()
        .with_context(|| format!("there is no interface named {name}"))?;
    Ok(Some((name, index)))
}

/// It does not block.
pub(crate) fn tcp_listener(address: &Address) -> Result<TcpListener> {
    let local = resolve(address)?;
    let listener = TcpListener::bind(local).with_context(|| format!("cannot listen on {local}"))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// A bound socket.
pub(crate) fn datagram_receiver(address: &Address) -> Result<(UdpSocket, Option<Shortfall>)> {
    let host = match address.local_address {
        Some(local) if !address.is_multicast() => local,
        _ => resolve(address)?.ip(),
    };
    let local = SocketAddr::new(host, address.receiving_port());
    let interface = interface(address)?;
    // A size that suited another program must not cost frames here.
    let wanted = RECEIVE_BUFFER.max(address.buffer_size.unwrap_or(0));
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    // Only the forced form, which needs privilege, passes net.core.rmem_max; the other is capped without a word.
    if setsockopt(&socket, sockopt::RcvBufForce, &wanted).is_err() {
        socket.set_recv_buffer_size(wanted)?;
    }
    if let Some((name, _)) = &interface {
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
            interface.map_or(0, |(_, index)| index),
            &address.allowed_senders(),
        )?;
    }
    // The kernel reports twice what it grants.
    let granted = socket.recv_buffer_size()? / 2;
    Ok((
        socket.into(),
        (granted < wanted).then_some(Shortfall { wanted, granted }),
    ))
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
        sources.iter().try_for_each(|own| join_for(Some(*own)))
    };
    joined.with_context(|| format!("cannot join {group} (name an interface with ?iface=)"))
}

/// A socket and where to send. It is not connected, so a receiver that is not there yet causes no error.
pub(crate) fn datagram_sender(address: &Address) -> Result<(UdpSocket, SocketAddr)> {
    let target = resolve(address)?;
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None)?;
    if let Some((name, _)) = interface(address)? {
        socket
            .bind_device(Some(name.as_bytes()))
            .with_context(|| format!("cannot use the interface {name}"))?;
    }
    let source = address.source.or(address.local_address);
    if source.is_some() || address.local_port.is_some() {
        let any: IpAddr = if target.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let local = SocketAddr::new(source.unwrap_or(any), address.local_port.unwrap_or(0));
        socket
            .bind(&local.into())
            .with_context(|| format!("cannot send from {local}"))?;
    }
    if let Some(size) = address.buffer_size {
        socket.set_send_buffer_size(size)?;
    }
    socket.set_broadcast(address.broadcast)?;
    // The class is the upper six bits of the field (RFC 2474).
    match address.dscp.map(|class| u32::from(class) << 2) {
        Some(field) if target.is_ipv4() => socket.set_tos_v4(field)?,
        Some(field) => socket.set_tclass_v6(field)?,
        None => {}
    }
    match address.ttl {
        Some(ttl) if target.is_ipv4() => socket.set_multicast_ttl_v4(ttl.into())?,
        Some(ttl) => socket.set_multicast_hops_v6(ttl.into())?,
        None => {}
    }
    Ok((socket.into(), target))
}
