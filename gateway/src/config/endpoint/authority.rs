//! Reads the host, the port and the options of a network URL.

use super::address::{Address, Role};
use super::options::{self, Transport};

impl Address {
    pub(super) fn parse(text: &str, transport: Transport) -> Result<Address, String> {
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let (authority, path) = place.split_once('/').unwrap_or((place, ""));
        // VLC writes `[SENDER]@[HOST][:PORT]`.
        let mut address = match authority.split_once('@') {
            Some((sender, local)) => Address::from_authority(local, transport.vlc_port())?
                .only_from(sender, transport)?,
            None => Address::from_authority(authority, None)?,
        };
        if !path.trim_matches('/').is_empty() {
            address.note_unused(&format!("/{path}"), None);
        }
        options::apply(&mut address, query, transport)?;
        Ok(address)
    }

    pub(super) fn from_authority(
        authority: &str,
        default_port: Option<u16>,
    ) -> Result<Address, String> {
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
        let source = host
            .parse()
            .map_err(|_| format!("the sender before @, `{host}`, is not an IP address"))?;
        self.sources.push(source);
        self.note_unused("the sender before @", Some(Role::Receiver));
        Ok(self)
    }
}

/// The host is returned without its brackets.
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
