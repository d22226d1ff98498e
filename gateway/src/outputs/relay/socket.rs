//! Opens a sending datagram socket, unicast or multicast.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use crate::config::Address;

/// A socket and where to send. It is not connected, so a receiver that is not there yet causes no
/// error.
pub(crate) fn datagram_sender(address: &Address) -> Result<(UdpSocket, SocketAddr)> {
    let target = address.resolve()?;
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None)?;
    if let Some(interface) = address.find_interface()? {
        let name = interface.name;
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
