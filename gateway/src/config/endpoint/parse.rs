//! Reads a URL as we, FFmpeg, VLC or GStreamer write it.

use std::path::{Path, PathBuf};

use smpte2110_rtp::CLOCK_RATE;

use super::address::Address;
use super::kind::Endpoint;
use super::options::Transport;
use super::rtmp::RtmpAddress;
use super::rtsp::RtspAddress;
use super::sdp;
use super::secret::{HIDDEN, QUOTES, SECOND_LEG, is_secret_part, without_secrets};
use super::srt::SrtAddress;

/// The schemes whose URLs may hold a secret, in which any character may be meant.
const SECRET_SCHEMES: [&str; 3] = ["srt", "rtsp", "rtmp"];

/// Whether `url` names something other than a file. It opens nothing to find out.
pub(crate) fn is_network_url(url: &str) -> bool {
    network_parts(url).is_some()
}

/// The scheme in lower case, and the rest without the quotes and the backslashes that it needed in
/// a shell.
fn network_parts(url: &str) -> Option<(String, String)> {
    let (scheme, rest) = url.trim_matches(QUOTES).split_once("://")?;
    let scheme = scheme.trim().to_ascii_lowercase();
    if ["file", "fd"].contains(&scheme.as_str()) {
        return None;
    }
    if !SECRET_SCHEMES.contains(&scheme.as_str()) {
        return Some((scheme, rest.replace('\\', "")));
    }
    let mut rest = if url.starts_with(QUOTES) {
        rest.to_owned()
    } else {
        url.split_once("://")?.1.to_owned()
    };
    for mark in ["?", "&", "="] {
        rest = rest.replace(&format!("\\{mark}"), mark);
    }
    Some((scheme, rest))
}

/// The URL and what is wrong with it. A parser that is led astray may quote part of a secret.
fn complaint(url: &str, cause: &str) -> String {
    let mut pieces: Vec<_> = cause.split('`').collect();
    for quoted in pieces.iter_mut().skip(1).step_by(2) {
        if is_secret_part(quoted, url) {
            *quoted = HIDDEN;
        }
    }
    let cause = pieces.join("`");
    let cause = match cause.split_once(" is not ") {
        Some((option, wanted)) if is_secret_part(option, url) => {
            format!("{HIDDEN} is not {wanted}")
        }
        _ => cause,
    };
    format!("{}: {cause}", without_secrets(url))
}

/// Takes `file:PATH` as FFmpeg does, and `file:///PATH` with escapes as VLC and GStreamer do.
fn file_path(url: &str) -> PathBuf {
    let is_url = url
        .get(.."file:".len())
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case("file:"));
    if !is_url || Path::new(url).exists() {
        return url.into();
    }
    let rest = &url["file:".len()..];
    let literal = Path::new(rest.strip_prefix("//").unwrap_or(rest));
    if literal.exists() || !rest.starts_with("//") {
        return literal.into();
    }
    url::Url::parse(url)
        .ok()
        .and_then(|url| url.to_file_path().ok())
        .unwrap_or_else(|| literal.into())
}

impl Endpoint {
    pub(crate) fn parse(url: &str) -> Result<Endpoint, String> {
        let Some((scheme, rest)) = network_parts(url) else {
            return Endpoint::local(url);
        };
        let mut endpoint =
            Endpoint::on_network(&scheme, &rest).map_err(|cause| complaint(url, &cause))?;
        endpoint.hide_unused_secrets(url);
        Ok(endpoint)
    }

    /// The parts of a URL that have no effect are named in a warning.
    fn hide_unused_secrets(&mut self, url: &str) {
        let addresses = match self {
            Endpoint::Rtp { legs, .. } => &mut legs[..],
            Endpoint::Udp(address)
            | Endpoint::Tcp(address)
            | Endpoint::FreeD(address)
            | Endpoint::OpenTrackIo(address)
            | Endpoint::Srt(SrtAddress { address, .. })
            | Endpoint::Rtsp(RtspAddress { address, .. })
            | Endpoint::Rtmp(RtmpAddress { address, .. }) => std::slice::from_mut(address),
            _ => return,
        };
        for (_, part) in addresses.iter_mut().flat_map(|address| &mut address.unused) {
            if is_secret_part(part, url) {
                *part = HIDDEN.into();
            }
        }
    }

    fn on_network(scheme: &str, rest: &str) -> Result<Endpoint, String> {
        // VLC names a demuxer after a slash.
        match scheme.split('/').next().unwrap_or_default() {
            "udp" => Address::parse(rest, Transport::Udp).map(Endpoint::Udp),
            "rtp" => {
                let legs = match rest.to_ascii_lowercase().find(SECOND_LEG) {
                    Some(offset) => vec![&rest[..offset], &rest[offset + SECOND_LEG.len()..]],
                    None => vec![rest],
                };
                let legs = legs
                    .into_iter()
                    .map(|leg| Address::parse(leg, Transport::Rtp));
                Ok(Endpoint::Rtp {
                    legs: legs.collect::<Result<_, _>>()?,
                    clock_rate: CLOCK_RATE,
                })
            }
            "tcp" => Address::parse(rest, Transport::Tcp).map(Endpoint::Tcp),
            "srt" => SrtAddress::parse(rest).map(Endpoint::Srt),
            "rtsp" => RtspAddress::parse(rest).map(Endpoint::Rtsp),
            "rtmp" => RtmpAddress::parse(rest).map(Endpoint::Rtmp),
            "freed" => Address::parse(rest, Transport::Udp).map(Endpoint::FreeD),
            "opentrackio" => Address::parse(rest, Transport::Udp).map(Endpoint::OpenTrackIo),
            _ => {
                Err("the scheme is not udp, rtp, tcp, srt, rtsp, rtmp, freed or opentrackio".into())
            }
        }
    }

    fn local(url: &str) -> Result<Endpoint, String> {
        match url {
            "" => return Err("the URL is empty".into()),
            "-" | "pipe:" | "pipe:0" | "pipe:1" | "fd:" | "fd://0" | "fd://1" => {
                return Ok(Endpoint::Standard);
            }
            _ => {}
        }
        let path = file_path(url);
        // As a file's name, a mistyped URL would be logged whole.
        if without_secrets(url) != url && !path.exists() {
            return Err(complaint(url, "expected SCHEME://HOST:PORT, or a file"));
        }
        if path
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("sdp"))
        {
            sdp::read(&path)
        } else {
            Ok(Endpoint::File(path))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::address::Role;
    use super::*;

    #[test]
    fn urls_name_addresses_and_all_else_is_a_file() {
        let group = Address {
            host: "ff3e::1".into(),
            port: 5004,
            interface: Some("eth1".into()),
            source: "fd00::7".parse().ok(),
            ..Address::default()
        };
        assert_eq!(
            Endpoint::parse("rtp://[ff3e::1]:5004?iface=eth1&source=fd00::7"),
            Ok(Endpoint::Rtp {
                legs: vec![group],
                clock_rate: 90_000
            })
        );
        let any = Address {
            host: "0.0.0.0".into(),
            port: 1,
            ..Address::default()
        };
        assert_eq!(Endpoint::parse("udp://@:1"), Ok(Endpoint::Udp(any)));
        assert_eq!(
            Endpoint::parse("a:b.mxf"),
            Ok(Endpoint::File("a:b.mxf".into()))
        );
    }

    fn address(url: &str) -> Address {
        Endpoint::parse(url).unwrap().addresses()[0].clone()
    }

    #[test]
    fn other_programs_urls_name_the_same_places() {
        for (theirs, ours) in [
            ("UDP://@239.1.1.1:5004/", "udp://239.1.1.1:5004"),
            ("udp://@", "udp://0.0.0.0:1234"),
            ("rtp://@239.1.1.1", "rtp://239.1.1.1:5004"),
            (
                "udp/mxf://@[ff02::1%25eth1]:1",
                "udp://[ff02::1]:1?iface=eth1",
            ),
            (
                "'udp://239.1.1.1:1\\?multicast-iface=eth1\\&Buffer-Size=9'",
                "udp://239.1.1.1:1?iface=eth1&buffer_size=9",
            ),
            (
                "udp://a:1?local_port=2?local_addr= 10.0.0.1",
                "udp://a:1?localport=2&localaddr=10.0.0.1",
            ),
            (
                "RTP://a:1?fec=prompeg=l=8:d=4+RTP://b:2",
                "rtp://a:1?fec=8x4+rtp://b:2",
            ),
            ("tcp://:9000?listen=1", "tcp://0.0.0.0:9000?listen"),
            ("udp://a:1?buffer_size=8M", "udp://a:1?buffer_size=8388608"),
            ("file:a.mxf", "a.mxf"),
            ("FILE:///takes/A%20Cam.mxf", "/takes/A Cam.mxf"),
            ("pipe:0", "-"),
        ] {
            assert_eq!(
                Endpoint::parse(theirs).unwrap(),
                Endpoint::parse(ours).unwrap(),
                "{theirs}"
            );
        }
        assert_eq!(
            address("udp://10.0.0.7@232.1.1.1:1").allowed_senders(),
            [std::net::IpAddr::from([10, 0, 0, 7])]
        );
        assert_eq!(
            address("udp://a:1?pkt_size=131072").packet_size,
            Some(65_507)
        );
        assert!(
            ["'file://a.sdp'", " FILE://a", "a.sdp", "fd://0"]
                .iter()
                .all(|url| !is_network_url(url))
        );
    }

    #[test]
    fn what_has_no_effect_depends_on_the_role() {
        let endpoint =
            Endpoint::parse("udp://239.1.1.1:1/x?pkt_size=188&sources=10.0.0.1&ttl=2&fifo_size=9")
                .unwrap();
        let named = |role| {
            endpoint
                .unused_options(role)
                .unwrap()
                .rsplit(": ")
                .next()
                .unwrap()
                .to_owned()
        };
        assert_eq!(named(Role::Receiver), "/x, pkt_size, ttl, fifo_size");
        assert_eq!(named(Role::Sender), "/x, sources, fifo_size");
        let unset = Endpoint::parse("udp://a:1?localaddr=&pkt_size=-1&new_option=1").unwrap();
        assert!(
            unset
                .unused_options(Role::Sender)
                .unwrap()
                .ends_with(": localaddr, pkt_size, new_option")
        );
        assert_eq!(
            Endpoint::parse("tcp://a:1?listen")
                .unwrap()
                .unused_options(Role::Receiver),
            None
        );
    }

    #[test]
    fn a_secret_keeps_its_backslashes_and_quotes() {
        let rest = |url| network_parts(url).unwrap().1;
        assert_eq!(rest(r"srt://a:1\?passphrase\=b\c'"), r"a:1?passphrase=b\c'");
        assert_eq!(rest("'rtmp://a/live/b'"), "a/live/b");
    }

    #[test]
    fn a_bad_url_is_quoted_with_the_cause() {
        assert_eq!(
            Endpoint::parse("udp://host:70000").unwrap_err(),
            "udp://host:70000: `70000` is not a port number"
        );
        assert!(
            Endpoint::parse("udp://::1:5004")
                .unwrap_err()
                .contains("brackets")
        );
        assert!(
            Endpoint::parse("udp://host:1?fifo=2")
                .unwrap_err()
                .contains("unknown option `fifo`")
        );
        assert!(
            Endpoint::parse("udp://host:1?sorce=10.0.0.1")
                .unwrap_err()
                .ends_with("did you mean `source`?")
        );
        assert!(
            Endpoint::parse("udp://host:1?pkt_size=big")
                .unwrap_err()
                .contains("pkt_size=big is not a number")
        );
        assert!(
            Endpoint::parse("tcp://host:1?source=10.0.0.1")
                .unwrap_err()
                .contains("not possible with tcp://")
        );
        assert!(
            Endpoint::parse("ndi://host:1")
                .unwrap_err()
                .contains("the scheme is not")
        );
    }
}
