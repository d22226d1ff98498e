//! Opens datagram sockets, unicast or multicast.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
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
pub(crate) const RECEIVE_BUFFER: usize = 32 << 20;

pub(crate) fn resolve(address: &Address) -> Result<SocketAddr> {
    let found = (address.host.as_str(), address.port).to_socket_addrs();
    let found = found.with_context(|| format!("cannot resolve {}", address.host))?;
    // A camera that is told "localhost" or a name nearly always means IPv4.
    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{} has no address", address.host))
}

pub(crate) fn parity_port(media: u16, direction: Direction) -> Result<u16> {
    media.checked_add(direction as u16).with_context(|| format!("port {media} leaves no room for parity above it"))
}

/// The name and index of the interface that `address` asks for.
fn interface(address: &Address) -> Result<Option<(String, u32)>> {
    let Some(wanted) = &address.interface else { return Ok(None) };
    let name = match wanted.parse::<IpAddr>() {
        Err(_) => wanted.clone(),
        Ok(ip) => {
            let mut owners = getifaddrs()?.filter(|interface| {
                interface.address.is_some_and(|own| {
                    own.as_sockaddr_in().is_some_and(|own| own.ip() == ip)
                        || own.as_sockaddr_in6().is_some_and(|own| own.ip() == ip)
                })
            });
            owners.next().with_context(|| format!("no interface has the address {ip}"))?.interface_name
        }
    };
    let index = if_nametoindex(name.as_str()).ok().with_context(|| format!("there is no interface named {name}"))?;
    Ok(Some((name, index)))
}

/// A bound socket, and by how many bytes its buffer falls short of what we asked for.
pub(crate) fn datagram_receiver(address: &Address) -> Result<(UdpSocket, Option<usize>)> {
    let (local, interface) = (resolve(address)?, interface(address)?);
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    // Only the forced form, which needs privilege, passes net.core.rmem_max; the other is capped without a word.
    if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    if let Some((name, _)) = &interface {
        socket.bind_device(Some(name.as_bytes())).with_context(|| format!("cannot use the interface {name}"))?;
    }
    // A run of datagrams then passes through the kernel as one. Without it they only cost more.
    let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
    // Several programs may take one multicast group, but a unicast port in use must be an error.
    socket.set_reuse_address(local.ip().is_multicast())?;
    socket.bind(&local.into()).with_context(|| format!("cannot listen on {local}"))?;
    if local.ip().is_multicast() {
        ensure!(
            address.source.is_none_or(|source| source.is_ipv4() == local.is_ipv4()),
            "the source and the group differ in IP version"
        );
        sys::join_group(socket.as_fd(), local.ip(), interface.map_or(0, |(_, index)| index), address.source)
            .with_context(|| format!("cannot join {} (name an interface with ?iface=)", local.ip()))?;
    }
    // The kernel reports twice what it grants.
    let shortfall = RECEIVE_BUFFER.checked_sub(socket.recv_buffer_size()? / 2).filter(|&missing| missing > 0);
    Ok((socket.into(), shortfall))
}

/// A socket and where to send. It is not connected, so a receiver that is not there yet causes no error.
pub(crate) fn datagram_sender(address: &Address) -> Result<(UdpSocket, SocketAddr)> {
    let target = resolve(address)?;
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None)?;
    if let Some((name, _)) = interface(address)? {
        socket.bind_device(Some(name.as_bytes())).with_context(|| format!("cannot use the interface {name}"))?;
    }
    if let Some(source) = address.source {
        socket.bind(&SocketAddr::new(source, 0).into()).with_context(|| format!("cannot send from {source}"))?;
    }
    match address.ttl {
        Some(ttl) if target.is_ipv4() => socket.set_multicast_ttl_v4(ttl.into())?,
        Some(ttl) => socket.set_multicast_hops_v6(ttl.into())?,
        None => {}
    }
    Ok((socket.into(), target))
}
