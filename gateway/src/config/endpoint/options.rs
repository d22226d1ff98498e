//! A network URL's options: ours, and those of FFmpeg, VLC and GStreamer. docs/reference/inputs.md
//! lists them.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use smpte2110_rtp::Matrix;

use super::address::{Address, Role};

const DATAGRAM_SIZES: RangeInclusive<u16> = 64..=65_507;
/// The kernel doubles the size, in an `int`.
const MAX_BUFFER_BYTES: usize = (1 << 30) - 1;
/// A near miss of one of these is refused, since it may have been meant to keep a sender out.
const COMMON_NAMES: [&str; 10] = [
    "iface",
    "source",
    "sources",
    "block",
    "localaddr",
    "localport",
    "pkt_size",
    "buffer_size",
    "fifo_size",
    "listen",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Transport {
    Udp,
    Rtp,
    Tcp,
}

impl Transport {
    /// The port that VLC takes where a URL has none.
    pub(super) fn vlc_port(self) -> Option<u16> {
        match self {
            Transport::Udp => Some(1234),
            Transport::Rtp => Some(5004),
            Transport::Tcp => None,
        }
    }
}

/// In which roles an option has an effect.
enum Effect {
    Always,
    Only(Role),
    Never,
}

pub(super) fn apply(
    address: &mut Address,
    query: &str,
    transport: Transport,
) -> Result<(), String> {
    // FFmpeg lets a second ? pass for an &.
    for (name, value) in url::form_urlencoded::parse(query.replace('?', "&").as_bytes()) {
        let name = name.trim();
        let value = value.trim();
        let effect = match transport {
            Transport::Tcp => set_for_tcp(address, &normalized(name), value),
            Transport::Udp | Transport::Rtp => set_for_datagrams(address, &normalized(name), value),
        };
        match effect.map_err(|wanted| format!("{name}={value} is not {wanted}"))? {
            Effect::Always => {}
            Effect::Only(role) => address.note_unused(name, Some(role)),
            Effect::Never => {
                refuse_typo(name)?;
                address.note_unused(name, None);
            }
        }
    }
    if address.fec.is_some() && transport != Transport::Rtp {
        return Err("only rtp:// has fec".into());
    }
    Ok(())
}

/// FFmpeg has both `localport` and `local_port`, and GStreamer writes `buffer-size`.
pub(super) fn normalized(name: &str) -> String {
    name.replace(['_', '-'], "").to_ascii_lowercase()
}

fn refuse_typo(name: &str) -> Result<(), String> {
    let given = normalized(name);
    if COMMON_NAMES
        .iter()
        .any(|common| normalized(common) == given)
    {
        return Ok(());
    }
    for common in COMMON_NAMES {
        let candidate = normalized(common);
        let is_cut_short = given.len() >= 3 && candidate.starts_with(&given);
        if is_cut_short || strsim::damerau_levenshtein(&given, &candidate) == 1 {
            return Err(format!("unknown option `{name}`; did you mean `{common}`?"));
        }
    }
    Ok(())
}

/// The error is what the value should have been.
fn set_for_tcp(address: &mut Address, name: &str, value: &str) -> Result<Effect, &'static str> {
    match name {
        "listen" => {
            address.listens = is_on(value)?;
            // An input always listens.
            Ok(if address.listens {
                Effect::Always
            } else {
                Effect::Only(Role::Sender)
            })
        }
        "source" | "sources" | "block" | "fec" => Err("possible with tcp://"),
        _ => Ok(Effect::Never),
    }
}

/// The error is what the value should have been.
fn set_for_datagrams(
    address: &mut Address,
    name: &str,
    value: &str,
) -> Result<Effect, &'static str> {
    let sending = Effect::Only(Role::Sender);
    let receiving = Effect::Only(Role::Receiver);
    Ok(match name {
        // The other programs take these values to mean the default.
        "localaddr" | "localport" | "pktsize" | "buffersize" | "ttl" | "dscp" | "qosdscp"
            if ["", "-1"].contains(&value) =>
        {
            Effect::Never
        }
        "buffersize" if value == "0" => Effect::Never,
        "iface" | "miface" | "multicastiface" => {
            address.interface = Some(value.into());
            Effect::Always
        }
        "source" => {
            address.source = Some(ip_address(value)?);
            Effect::Always
        }
        "sources" => {
            address.sources.extend(ip_addresses(value)?);
            receiving
        }
        "block" => {
            address.blocked.extend(ip_addresses(value)?);
            receiving
        }
        "localaddr" | "bindaddress" => {
            address.local_address = Some(ip_address(value)?);
            Effect::Always
        }
        "localport" | "localrtpport" | "bindport" => {
            address.local_port = Some(value.parse().map_err(|_| "a port number")?);
            if address.is_multicast() {
                sending
            } else {
                Effect::Always
            }
        }
        "buffersize" => {
            let size = byte_count(value).ok_or("a number of bytes")?;
            address.buffer_size = Some(size.min(MAX_BUFFER_BYTES));
            Effect::Always
        }
        "pktsize" => {
            address.packet_size = Some(packet_size(value)?);
            sending
        }
        "ttl" | "ttlmc" => {
            address.ttl = Some(value.parse().map_err(|_| "a number up to 255")?);
            if address.is_multicast() {
                sending
            } else {
                Effect::Never
            }
        }
        "dscp" | "qosdscp" => {
            address.dscp = Some(dscp(value)?);
            sending
        }
        "broadcast" => {
            address.broadcast = is_on(value)?;
            sending
        }
        "gso" => {
            address.gso = is_on(value)?;
            sending
        }
        "fec" => {
            let wanted = "COLUMNSxROWS, with 1 to 20 columns, 4 to 20 rows and at most 100 packets";
            address.fec = Some(fec_matrix(value).ok_or(wanted)?);
            Effect::Always
        }
        _ => Effect::Never,
    })
}

fn is_on(value: &str) -> Result<bool, &'static str> {
    match value.to_ascii_lowercase().as_str() {
        "" | "1" | "2" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err("1 or 0"),
    }
}

/// A size that is too large for a datagram is lowered to the largest.
fn packet_size(value: &str) -> Result<u16, &'static str> {
    let min = u32::from(*DATAGRAM_SIZES.start());
    let max = u32::from(*DATAGRAM_SIZES.end());
    match value.parse::<u32>() {
        Ok(size) if size >= min => Ok(size.min(max) as u16),
        _ => Err("a number of bytes, from 64 up"),
    }
}

fn dscp(value: &str) -> Result<u8, &'static str> {
    match value.parse() {
        Ok(class) if class < 64 => Ok(class),
        _ => Err("a number up to 63"),
    }
}

/// Such as `65536`, `64k` or `8M`.
fn byte_count(value: &str) -> Option<usize> {
    let unit_start = value.find(|c: char| !c.is_ascii_digit());
    let (digits, unit) = value.split_at(unit_start.unwrap_or(value.len()));
    let factor = match unit {
        "" => 1,
        "k" | "K" => 1 << 10,
        "m" | "M" => 1 << 20,
        _ => return None,
    };
    digits.parse::<usize>().ok()?.checked_mul(factor)
}

pub(super) fn ip_address(value: &str) -> Result<IpAddr, &'static str> {
    value
        .trim()
        .trim_matches(['[', ']'])
        .parse()
        .map_err(|_| "an IP address")
}

fn ip_addresses(value: &str) -> Result<Vec<IpAddr>, &'static str> {
    value
        .split(',')
        .map(ip_address)
        .collect::<Result<_, _>>()
        .map_err(|_| "a list of IP addresses")
}

/// Nothing, `10x5`, or FFmpeg's `prompeg=l=10:d=5`.
fn fec_matrix(value: &str) -> Option<Matrix> {
    let (columns, rows) = match value.strip_prefix("prompeg") {
        Some(settings) => {
            let setting = |key| {
                settings
                    .trim_start_matches('=')
                    .split(':')
                    .find_map(|pair| pair.strip_prefix(key))
            };
            (setting("l=").unwrap_or("5"), setting("d=").unwrap_or("5"))
        }
        None if value.is_empty() => ("10", "10"),
        None => value.split_once('x')?,
    };
    Matrix::new(columns.parse().ok()?, rows.parse().ok()?)
}
