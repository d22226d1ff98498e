//! What a network URL says after its scheme.

use std::net::IpAddr;

use smpte2110_rtp::Matrix;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Receiver,
    Sender,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Address {
    pub host: String,
    pub port: u16,
    /// The interface's name, or one of its addresses.
    pub interface: Option<String>,
    /// The sender's address, at either end.
    pub source: Option<IpAddr>,
    /// Further senders to listen to, and those not to.
    pub sources: Vec<IpAddr>,
    pub blocked: Vec<IpAddr>,
    /// The address and port of our end.
    pub local_address: Option<IpAddr>,
    pub local_port: Option<u16>,
    /// How many routers a multicast may cross.
    pub ttl: Option<u8>,
    pub dscp: Option<u8>,
    pub broadcast: bool,
    /// The largest datagram to send.
    pub packet_size: Option<u16>,
    /// The socket's buffer, in bytes. A receiver takes it as a minimum.
    pub buffer_size: Option<usize>,
    /// ST 2022-1. A receiver needs only to know that there is parity.
    pub fec: Option<Matrix>,
    /// Whether a sender lets the kernel or the network card cut a burst into datagrams.
    pub gso: bool,
    /// Whether a TCP sender waits for its receiver to call.
    pub listens: bool,
    /// The parts of the URL that have no effect, each with the role that ignores it.
    pub unused: Vec<(Role, String)>,
}

impl Address {
    /// Records that `part` of the URL has no effect, except in the role `used_by`.
    pub(super) fn note_unused(&mut self, part: &str, used_by: Option<Role>) {
        for role in [Role::Receiver, Role::Sender] {
            if Some(role) != used_by {
                self.unused.push((role, part.to_owned()));
            }
        }
    }

    pub(crate) fn is_multicast(&self) -> bool {
        self.host
            .parse::<IpAddr>()
            .is_ok_and(|host| host.is_multicast())
    }

    /// The port that a receiver opens.
    pub(crate) fn receiving_port(&self) -> u16 {
        match self.local_port {
            Some(port) if !self.is_multicast() => port,
            _ => self.port,
        }
    }

    /// The only senders to listen to; empty for any.
    pub(crate) fn allowed_senders(&self) -> Vec<IpAddr> {
        let mut senders: Vec<_> = self.source.iter().chain(&self.sources).copied().collect();
        senders.sort();
        senders.dedup();
        senders
    }

    /// The reason why a receiver must ignore `sender`, if there is one.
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
