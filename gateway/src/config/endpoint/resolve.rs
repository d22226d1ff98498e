//! Looks up the host and the interface that an address names.

use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs};

use anyhow::{Context, Result};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use smpte2110_rtp::Direction;

use super::address::Address;

pub(crate) struct Interface {
    pub name: String,
    pub index: u32,
}

pub(crate) fn parity_port(media: u16, direction: Direction) -> Result<u16> {
    media
        .checked_add(direction as u16)
        .with_context(|| format!("port {media} leaves no room for parity above it"))
}

impl Address {
    pub(crate) fn resolve(&self) -> Result<SocketAddr> {
        let found = (self.host.as_str(), self.port).to_socket_addrs();
        let found = found.with_context(|| format!("cannot resolve {}", self.host))?;
        // A camera that is told "localhost" or a name nearly always means IPv4.
        found
            .min_by_key(SocketAddr::is_ipv6)
            .with_context(|| format!("{} has no address", self.host))
    }

    /// The interface that the URL asks for, if it asks for one.
    pub(crate) fn find_interface(&self) -> Result<Option<Interface>> {
        let name = match (&self.interface, self.local_address) {
            (Some(wanted), _) => match wanted.parse() {
                Ok(address) => interface_with(address)?,
                Err(_) => wanted.clone(),
            },
            // For a group, FFmpeg's `localaddr` picks the interface.
            (None, Some(local)) if self.is_multicast() && !local.is_unspecified() => {
                interface_with(local)?
            }
            (None, _) => return Ok(None),
        };
        let index = if_nametoindex(name.as_str()).ok();
        let index = index.with_context(|| format!("there is no interface named {name}"))?;
        Ok(Some(Interface { name, index }))
    }

    /// Opens a TCP port here, for an input or for a sender that waits for its receiver. The
    /// listener does not block.
    pub(crate) fn listen_tcp(&self) -> Result<TcpListener> {
        let local = self.resolve()?;
        let listener =
            TcpListener::bind(local).with_context(|| format!("cannot listen on {local}"))?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    }
}

fn interface_with(wanted: IpAddr) -> Result<String> {
    let mut owners = getifaddrs()?.filter(|interface| {
        interface.address.is_some_and(|address| {
            address.as_sockaddr_in().is_some_and(|v4| v4.ip() == wanted)
                || address
                    .as_sockaddr_in6()
                    .is_some_and(|v6| v6.ip() == wanted)
        })
    });
    let owner = owners
        .next()
        .with_context(|| format!("no interface has the address {wanted}"))?;
    Ok(owner.interface_name)
}
