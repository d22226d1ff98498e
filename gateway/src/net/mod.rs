//! Where streams come from and go to: URLs, and the sockets that they name.

mod sdp;
mod socket;

use std::net::IpAddr;
use std::path::PathBuf;

use smpte2110_rtp::{CLOCK_RATE, Matrix};

pub(crate) use sdp::write as write_sdp;
pub(crate) use socket::{RECEIVE_BUFFER, datagram_receiver, datagram_sender, parity_port, resolve};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Udp(Address),
    /// One leg, or the two of ST 2022-7.
    Rtp {
        legs: Vec<Address>,
        clock_rate: u32,
    },
    Tcp(Address),
    FreeD(Address),
    OpenTrackIo(Address),
    File(PathBuf),
    /// Standard input or output.
    Standard,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Address {
    pub host: String,
    pub port: u16,
    /// A name, or one of its addresses.
    pub interface: Option<String>,
    /// The only sender to listen to.
    pub source: Option<IpAddr>,
    /// How many routers a multicast may cross.
    pub ttl: Option<u8>,
    /// ST 2022-1. A receiver needs only to know that there is parity.
    pub fec: Option<Matrix>,
    /// Whether a sender leaves the cutting of a burst into datagrams to the kernel or the network card.
    pub gso: bool,
}

impl Endpoint {
    pub(crate) fn parse(url: &str) -> Result<Endpoint, String> {
        let Some((scheme, rest)) = url.split_once("://") else {
            return match url {
                "" => Err("the URL is empty".into()),
                "-" => Ok(Endpoint::Standard),
                path if path.to_ascii_lowercase().ends_with(".sdp") => sdp::read(path),
                path => Ok(Endpoint::File(path.into())),
            };
        };
        let leg = |text| Address::parse(text).map_err(|cause| format!("{url}: {cause}"));
        let address = || {
            leg(rest).and_then(|address| {
                if address.fec.is_some() { Err(format!("{url}: only rtp:// has fec")) } else { Ok(address) }
            })
        };
        match scheme.to_ascii_lowercase().as_str() {
            "udp" => address().map(Endpoint::Udp),
            "rtp" => Ok(Endpoint::Rtp {
                legs: rest.splitn(2, "+rtp://").map(leg).collect::<Result<_, _>>()?,
                clock_rate: CLOCK_RATE,
            }),
            "tcp" if rest.contains('?') => Err(format!("{url}: tcp:// takes no options")),
            "tcp" => address().map(Endpoint::Tcp),
            "freed" => address().map(Endpoint::FreeD),
            "opentrackio" => address().map(Endpoint::OpenTrackIo),
            "file" => Ok(Endpoint::File(rest.into())),
            _ => Err(format!("{url}: the scheme is not udp, rtp, tcp, freed or opentrackio")),
        }
    }

    pub(crate) fn ports(&self) -> Vec<u16> {
        match self {
            Endpoint::Rtp { legs, .. } => legs.iter().map(|leg| leg.port).collect(),
            Endpoint::Udp(own) | Endpoint::Tcp(own) | Endpoint::FreeD(own) | Endpoint::OpenTrackIo(own) => {
                vec![own.port]
            }
            Endpoint::File(_) | Endpoint::Standard => Vec::new(),
        }
    }

    /// The same, on ports of the system's choice.
    pub(crate) fn on_any_port(mut self) -> Endpoint {
        let addresses = match &mut self {
            Endpoint::Rtp { legs, .. } => &mut legs[..],
            Endpoint::Udp(own) | Endpoint::Tcp(own) | Endpoint::FreeD(own) | Endpoint::OpenTrackIo(own) => {
                std::slice::from_mut(own)
            }
            Endpoint::File(_) | Endpoint::Standard => &mut [],
        };
        addresses.iter_mut().for_each(|address| (address.port, address.fec) = (0, None));
        self
    }

    pub(crate) fn is_tracker(&self) -> bool {
        matches!(self, Endpoint::FreeD(_) | Endpoint::OpenTrackIo(_))
    }

    /// Whether it has an end, and can be made to wait.
    pub(crate) fn is_file(&self) -> bool {
        matches!(self, Endpoint::File(_) | Endpoint::Standard)
    }
}

impl Address {
    fn parse(text: &str) -> Result<Address, String> {
        let (authority, query) = text.split_once('?').unwrap_or((text, ""));
        // VLC writes an @ before an address to listen on.
        let (host, port) =
            authority.trim_start_matches('@').trim_end_matches('/').rsplit_once(':').ok_or("expected HOST:PORT")?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inside) => inside,
            None if host.contains(':') => return Err("an IPv6 address goes in brackets, as in [::1]:5004".into()),
            None if host.is_empty() => "0.0.0.0",
            None => host,
        };
        let port = port.parse().map_err(|_| format!("`{port}` is not a port number"))?;
        let mut address = Address { host: host.into(), port, ..Address::default() };
        for (option, value) in url::form_urlencoded::parse(query.as_bytes()) {
            let bad = |wanted| format!("{option}={value} is not {wanted}");
            match &*option {
                "iface" => address.interface = Some(value.into_owned()),
                "source" => {
                    address.source = Some(value.trim_matches(['[', ']']).parse().map_err(|_| bad("an IP address"))?)
                }
                "ttl" => address.ttl = Some(value.parse().map_err(|_| bad("a number up to 255"))?),
                "gso" => address.gso = true,
                "fec" => {
                    let sizes = if value.is_empty() { Some(("10", "10")) } else { value.split_once('x') };
                    let matrix =
                        sizes.and_then(|(columns, rows)| Matrix::new(columns.parse().ok()?, rows.parse().ok()?));
                    address.fec = Some(matrix.ok_or_else(|| {
                        bad("COLUMNSxROWS, with 1 to 20 columns, 4 to 20 rows and at most 100 packets")
                    })?);
                }
                _ => return Err(format!("unknown option `{option}`; there are iface, source, ttl, fec and gso")),
            }
        }
        Ok(address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_name_addresses_and_all_else_is_a_file() {
        let (interface, source) = (Some("eth1".into()), "fd00::7".parse().ok());
        let group = Address { host: "ff3e::1".into(), port: 5004, interface, source, ..Address::default() };
        assert_eq!(
            Endpoint::parse("rtp://[ff3e::1]:5004?iface=eth1&source=fd00::7"),
            Ok(Endpoint::Rtp { legs: vec![group], clock_rate: 90_000 })
        );
        let any = Address { host: "0.0.0.0".into(), port: 1, ..Address::default() };
        assert_eq!(Endpoint::parse("udp://@:1"), Ok(Endpoint::Udp(any)));
        assert_eq!(Endpoint::parse("a:b.mxf"), Ok(Endpoint::File("a:b.mxf".into())));
    }

    #[test]
    fn a_bad_url_is_quoted_with_the_cause() {
        assert_eq!(Endpoint::parse("udp://host:70000").unwrap_err(), "udp://host:70000: `70000` is not a port number");
        assert!(Endpoint::parse("udp://::1:5004").unwrap_err().contains("brackets"));
        assert!(Endpoint::parse("udp://host:1?fifo=2").unwrap_err().contains("unknown option `fifo`"));
        assert!(Endpoint::parse("srt://host:1").unwrap_err().contains("the scheme is not"));
    }
}
