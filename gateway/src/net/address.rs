//! The part of a network URL after its scheme, as we, FFmpeg, VLC or GStreamer write it.

use std::net::IpAddr;

use smpte2110_rtp::Matrix;

use super::options::{self, Role, Transport};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Address {
    pub host: String,
    pub port: u16,
    /// A name, or one of its addresses.
    pub interface: Option<String>,
    /// The sender's address, at either end.
    pub source: Option<IpAddr>,
    /// Further senders to listen to, and those not to.
    pub sources: Vec<IpAddr>,
    pub blocked: Vec<IpAddr>,
    /// Our own end's.
    pub local_address: Option<IpAddr>,
    pub local_port: Option<u16>,
    /// How many routers a multicast may cross.
    pub ttl: Option<u8>,
    pub dscp: Option<u8>,
    pub broadcast: bool,
    /// The largest datagram to send.
    pub packet_size: Option<u16>,
    /// The socket's buffer, in bytes. A receiver takes it as the least.
    pub buffer_size: Option<usize>,
    /// ST 2022-1. A receiver needs only to know that there is parity.
    pub fec: Option<Matrix>,
    /// Whether a sender leaves the cutting of a burst into datagrams to the kernel or the network card.
    pub gso: bool,
    /// Whether a TCP sender waits for its receiver to call.
    pub listens: bool,
    /// What the URL says that has no effect in a role.
    pub unused: Vec<(Role, String)>,
}

impl Address {
    pub(super) fn parse(text: &str, transport: Transport) -> Result<Address, String> {
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let (authority, path) = place.split_once('/').unwrap_or((place, ""));
        // VLC writes `[SENDER]@[HOST][:PORT]`.
        let mut address = match authority.split_once('@') {
            Some((sender, local)) => {
                Address::at(local, transport.vlc_port())?.only_from(sender, transport)?
            }
            None => Address::at(authority, None)?,
        };
        if !path.trim_matches('/').is_empty() {
            address.note_unused(&format!("/{path}"), None);
        }
        options::apply(&mut address, query, transport)?;
        Ok(address)
    }

    fn at(authority: &str, default_port: Option<u16>) -> Result<Address, String> {
        let (host, port) = host_and_port(authority)?;
        let port = match port {
            Some(port) => port
                .parse()
                .map_err(|_| format!("`{port}` is not a port number"))?,
            None => default_port.ok_or("expected HOST:PORT")?,
        };
        // A link-local address names its interface, after a % or an escaped one (RFC 6874).
        let (host, interface) = match host.split_once('%') {
            Some((host, zone)) => (
                host,
                Some(zone.strip_prefix("25").unwrap_or(zone).to_owned()),
            ),
            None => (host, None),
        };
        let host = if host.is_empty() { "0.0.0.0" } else { host };
        Ok(Address {
            host: host.into(),
            port,
            interface,
            ..Address::default()
        })
    }

    fn only_from(mut self, sender: &str, transport: Transport) -> Result<Address, String> {
        let (host, port) = host_and_port(sender)?;
        if port.is_some() {
            self.note_unused("the sender's port", None);
        }
        if host.is_empty() {
            return Ok(self);
        }
        if transport == Transport::Tcp {
            return Err("tcp:// cannot be limited to a sender".into());
        }
        self.sources.push(
            host.parse()
                .map_err(|_| format!("the sender before @, `{host}`, is not an IP address"))?,
        );
        self.note_unused("the sender before @", Some(Role::Receiver));
        Ok(self)
    }

    /// `what` has no effect, except in the role `user`.
    pub(super) fn note_unused(&mut self, what: &str, user: Option<Role>) {
        let others = [Role::Receiver, Role::Sender]
            .into_iter()
            .filter(|role| Some(*role) != user);
        self.unused
            .extend(others.map(|role| (role, what.to_owned())));
    }

    pub(super) fn is_multicast(&self) -> bool {
        self.host
            .parse::<IpAddr>()
            .is_ok_and(|host| host.is_multicast())
    }

    /// The port that a receiver opens.
    pub(super) fn receiving_port(&self) -> u16 {
        self.local_port
            .filter(|_| !self.is_multicast())
            .unwrap_or(self.port)
    }

    /// The only senders to listen to; empty for any.
    pub(super) fn allowed_senders(&self) -> Vec<IpAddr> {
        let mut senders: Vec<_> = self.source.iter().chain(&self.sources).copied().collect();
        senders.sort();
        senders.dedup();
        senders
    }

    /// Why a receiver is not to listen to `sender`, if it is not.
    pub(crate) fn objection_to(&self, sender: IpAddr) -> Option<String> {
        if self.blocked.contains(&sender) {
            return Some("this input blocks it".into());
        }
        let is_open_to_all = self.source.is_none() && self.sources.is_empty();
        if is_open_to_all || self.source == Some(sender) || self.sources.contains(&sender) {
            return None;
        }
        let allowed: Vec<_> = self
            .allowed_senders()
            .iter()
            .map(IpAddr::to_string)
            .collect();
        Some(format!("this input takes only {}", allowed.join(", ")))
    }
}

/// The host comes without its brackets.
fn host_and_port(authority: &str) -> Result<(&str, Option<&str>), String> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host.trim(), Some(port.trim())),
        _ => (authority.trim(), None),
    };
    match host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'))
    {
        Some(inside) => Ok((inside, port)),
        None if host.contains(':') => {
            Err("an IPv6 address goes in brackets, as in [::1]:5004".into())
        }
        None => Ok((host, port)),
    }
}
