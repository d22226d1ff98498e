//! An `srt://` URL, as srt-live-transmit, FFmpeg or GStreamer write it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use percent_encoding::percent_decode_str;
use rsrt::{KeyLength, SrtOptions};
use socket2::{Domain, Socket, Type};

use super::address::{Address, Role};
use super::options::{ip_address, normalized};

/// Time for six retransmissions at a round trip of 80 ms. libsrt's 120 ms has time for one.
const DEFAULT_LATENCY: Duration = Duration::from_millis(750);
/// FFmpeg counts microseconds and the others milliseconds. No one wants less than 20 ms, or 20 s.
const MICROSECONDS_FROM: u64 = 20_000;
const LONGEST_LATENCY: Duration = Duration::from_secs(20);
const PASSPHRASE_BYTES: RangeInclusive<usize> = 10..=80;
const LONGEST_STREAM_ID: usize = 512;
const PAYLOAD_BYTES: RangeInclusive<u16> = 64..=1456;
const RECEIVE_BUFFER: usize = 32 << 20;
/// A full send buffer must not hold up the other streams on the port.
const LONGEST_SEND: Duration = Duration::from_millis(20);

/// A near miss of one of these is refused, since it was meant to keep someone out.
const GUARDS: [&str; 2] = ["passphrase", "streamid"];
/// The other programs' options that have no effect here, without their `_` and `-`.
const OTHER_OPTIONS: &str = "authentication autoreconnect blocking congestion connecttimeout \
    conntimeo drifttracer enforcedencryption fc ffs groupconnect inputbw iptos ipttl ipv6only \
    keeplistening kmpreannounce kmrefreshrate linger listentimeout lossmaxttl maxbw messageapi \
    mininputbw minversion mss nakreport oheadbw packetfilter peeridletimeo polltimeout rcvbuf \
    recvbuffersize retransmitalgo rwtimeout sendbuffersize smoother sndbuf snddropdelay timeout \
    tlpktdrop tsbpd tsbpdmode waitforconnection";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Caller,
    Listener,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct SrtAddress {
    pub address: Address,
    mode: Option<Mode>,
    /// These two are empty if there is none.
    passphrase: String,
    stream_id: String,
    key_length: Option<KeyLength>,
    receiving_latency: Option<Duration>,
    sending_latency: Option<Duration>,
}

/// Without the secrets.
impl fmt::Debug for SrtAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SrtAddress")
            .field("address", &self.address)
            .field("mode", &self.mode)
            .finish_non_exhaustive()
    }
}

impl SrtAddress {
    /// Reads what follows the scheme. The error never quotes a secret.
    pub(super) fn parse(text: &str) -> Result<SrtAddress, String> {
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let (authority, path) = place.split_once('/').unwrap_or((place, ""));
        // VLC writes an @ before a local address.
        let authority = authority.strip_prefix('@').unwrap_or(authority);
        if place.contains(['=', '&']) || authority.contains(['@', '#']) {
            return Err("expected HOST:PORT, and any options after a ?".into());
        }
        let mut srt = SrtAddress {
            address: Address::from_authority(authority, None)?,
            ..SrtAddress::default()
        };
        if !path.trim_matches('/').is_empty() {
            srt.address.note_unused("the path", None);
        }
        // A + or a # stands for itself, as in srt-live-transmit.
        for option in query.split('&').filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let value = percent_decode_str(value).decode_utf8();
            let value = value.map_err(|_| "an option's value is not UTF-8")?;
            srt.set(name.trim(), &value)?;
        }
        if srt.mode == Some(Mode::Caller) && !srt.has_host() {
            return Err("mode=caller needs a host to call".into());
        }
        Ok(srt)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let must_be = |wanted: &str| format!("{name} must be {wanted}");
        let latency = || parse_latency(value).ok_or_else(|| must_be("milliseconds, up to 20 s"));
        match normalized(name).as_str() {
            "passphrase" if value.is_empty() || PASSPHRASE_BYTES.contains(&value.len()) => {
                self.passphrase = value.into();
            }
            "passphrase" => return Err(must_be("10 to 80 characters long")),
            "streamid" | "srtstreamid" if value.len() <= LONGEST_STREAM_ID => {
                self.stream_id = value.into();
            }
            "streamid" | "srtstreamid" => return Err(must_be("at most 512 bytes long")),
            "mode" => {
                self.mode = match value.to_ascii_lowercase().as_str() {
                    "caller" | "client" => Some(Mode::Caller),
                    "listener" | "server" => Some(Mode::Listener),
                    "default" => None,
                    _ => return Err(must_be("caller or listener")),
                };
            }
            "pbkeylen" => {
                self.key_length = match value {
                    "16" => Some(KeyLength::Aes128),
                    "24" => Some(KeyLength::Aes192),
                    "32" => Some(KeyLength::Aes256),
                    "0" | "-1" => None,
                    _ => return Err(must_be("a key size of 16, 24 or 32")),
                };
            }
            // FFmpeg takes this to mean the default.
            "latency" | "tsbpddelay" | "rcvlatency" | "peerlatency" | "payloadsize" | "pktsize"
                if value == "-1" => {}
            "latency" | "tsbpddelay" => {
                self.receiving_latency.get_or_insert(latency()?);
                self.sending_latency.get_or_insert(latency()?);
            }
            "rcvlatency" => {
                self.receiving_latency = Some(latency()?);
                self.address.note_unused(name, Some(Role::Receiver));
            }
            "peerlatency" => {
                self.sending_latency = Some(latency()?);
                self.address.note_unused(name, Some(Role::Sender));
            }
            "payloadsize" | "pktsize" => {
                let size = value.parse().ok();
                let size = size.filter(|size| PAYLOAD_BYTES.contains(size));
                self.address.packet_size = Some(size.ok_or_else(|| must_be("64 to 1456"))?);
                self.address.note_unused(name, Some(Role::Sender));
            }
            "adapter" | "localaddr" | "localaddress" => {
                self.address.local_address = Some(ip_address(value).map_err(must_be)?);
            }
            "port" | "localport" => {
                let port = value.parse().map_err(|_| must_be("a port number"))?;
                self.address.local_port = Some(port);
            }
            "iface" | "bindtodevice" => self.address.interface = Some(value.into()),
            "transtype" if value == "live" => {}
            "transtype" => return Err(must_be("live")),
            "source" | "sources" | "block" => {
                return Err(format!("{name} is not possible with srt://"));
            }
            _ => self.note_other(name)?,
        }
        Ok(())
    }

    fn note_other(&mut self, name: &str) -> Result<(), String> {
        let given = normalized(name);
        for guard in GUARDS {
            let is_cut_short = given.len() >= 4 && guard.starts_with(&given);
            let is_synonym = guard == "passphrase" && given == "password";
            if is_cut_short || is_synonym || strsim::damerau_levenshtein(&given, guard) <= 2 {
                return Err(format!("an option is unknown; did you mean `{guard}`?"));
            }
        }
        let is_known = OTHER_OPTIONS.split(' ').any(|known| known == given);
        if is_known || (self.passphrase.is_empty() && self.stream_id.is_empty()) {
            self.address.note_unused(name, None);
        } else {
            // It may be the rest of a secret with an & in it.
            let unnamed = "an unknown option (in a passphrase or stream id, write & as %26)";
            self.address.note_unused(unnamed, None);
        }
        Ok(())
    }

    fn has_host(&self) -> bool {
        let host = self.address.host.parse::<IpAddr>();
        !host.is_ok_and(|host| host.is_unspecified())
    }

    /// Whether an input opens the port.
    pub(super) fn is_listener(&self) -> bool {
        self.listens_as(Role::Receiver)
    }

    /// Unless the URL has a mode, only a sender that is given a host calls.
    pub(crate) fn listens_as(&self, role: Role) -> bool {
        match self.mode {
            Some(mode) => mode == Mode::Listener,
            None => role == Role::Receiver || !self.has_host(),
        }
    }

    /// Empty if there is none. It may be a secret.
    pub(crate) fn stream_id(&self) -> &str {
        &self.stream_id
    }

    /// The URL without its options.
    pub(crate) fn place(&self) -> String {
        let Address { host, port, .. } = &self.address;
        if host.contains(':') {
            format!("srt://[{host}]:{port}")
        } else {
            format!("srt://{host}:{port}")
        }
    }

    pub(crate) fn options(&self, role: Role) -> SrtOptions {
        let mut options = SrtOptions::default();
        match role {
            Role::Receiver => options.latency = self.receiving_latency.unwrap_or(DEFAULT_LATENCY),
            Role::Sender => options.peer_latency = self.sending_latency.unwrap_or(DEFAULT_LATENCY),
        }
        if !self.stream_id.is_empty() {
            options = options.streamid(&self.stream_id);
        }
        if !self.passphrase.is_empty() {
            options = options.passphrase(&self.passphrase);
            options.pbkeylen = self.key_length;
        }
        options
    }

    /// Where a listener opens its port.
    pub(crate) fn listening_address(&self) -> Result<SocketAddr> {
        let host = match self.address.local_address {
            Some(local) => local,
            None => self.address.resolve()?.ip(),
        };
        Ok(SocketAddr::new(host, self.address.receiving_port()))
    }

    /// A socket from which to call, and the listener's address.
    pub(crate) fn dial(&self) -> Result<(UdpSocket, SocketAddr)> {
        let listener = self.address.resolve()?;
        let any: IpAddr = if listener.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let host = self.address.local_address.unwrap_or(any);
        let local = SocketAddr::new(host, self.address.local_port.unwrap_or(0));
        Ok((self.bind(local)?, listener))
    }

    pub(crate) fn bind(&self, local: SocketAddr) -> Result<UdpSocket> {
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
        // Only the forced form, which needs privilege, passes net.core.rmem_max.
        if setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
            socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        }
        socket.set_write_timeout(Some(LONGEST_SEND))?;
        if let Some(interface) = self.address.find_interface()? {
            let name = interface.name;
            socket
                .bind_device(Some(name.as_bytes()))
                .with_context(|| format!("cannot use the interface {name}"))?;
        }
        socket
            .bind(&local.into())
            .with_context(|| format!("cannot listen on {local}"))?;
        Ok(socket.into())
    }
}

fn parse_latency(value: &str) -> Option<Duration> {
    let latency = match value.parse().ok()? {
        count @ MICROSECONDS_FROM.. => Duration::from_micros(count),
        count => Duration::from_millis(count),
    };
    Some(latency).filter(|latency| *latency <= LONGEST_LATENCY)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> SrtAddress {
        SrtAddress::parse(text).unwrap()
    }

    #[test]
    fn each_program_s_spelling_means_the_same() {
        let ours = parse("a:1?mode=caller&latency=200&streamid=#!::r=a,m=publish");
        for theirs in [
            "a:1/?mode=client&latency=200000&srt_streamid=%23!::r=a,m=publish",
            "@a:1?Mode=Caller&tsbpddelay=200000&streamid=#!::r=a,m=publish&transtype=live",
        ] {
            assert!(parse(theirs) == ours, "{theirs}");
        }
        assert_eq!(ours.options(Role::Receiver).latency.as_millis(), 200);
        assert_eq!(ours.options(Role::Sender).peer_latency.as_millis(), 200);
        assert_eq!(
            parse(":1?passphrase=a+b%26c?d=e#f").passphrase,
            "a+b&c?d=e#f"
        );
    }

    #[test]
    fn an_input_listens_and_a_sender_calls_a_host() {
        let roles = |text| [Role::Receiver, Role::Sender].map(|role| parse(text).listens_as(role));
        assert_eq!(roles("a:1"), [true, false]);
        assert_eq!(roles(":1"), [true, true]);
        assert_eq!(roles("[::]:1"), [true, true]);
        assert_eq!(roles("a:1?mode=listener"), [true, true]);
        assert_eq!(roles("a:1?mode=caller"), [false, false]);
    }

    #[test]
    fn no_error_or_warning_quotes_a_secret() {
        for (text, cause) in [
            ("a:1?passphrase=secret", "10 to 80"),
            ("a:1?pasphrase=secret7890", "did you mean `passphrase`"),
            ("a:1?password=secret7890", "did you mean `passphrase`"),
            ("a:1&passphrase=secret7890", "after a ?"),
            ("a:1?latency=1?passphrase=secret7890", "milliseconds"),
            ("a:1?pbkeylen=20", "16, 24 or 32"),
            ("a:1?mode=rendezvous", "caller or listener"),
            (":1?mode=caller", "needs a host"),
        ] {
            let error = SrtAddress::parse(text).unwrap_err();
            assert!(
                error.contains(cause) && !error.contains("secret"),
                "{error}"
            );
        }
        let shown = format!(
            "{:?}",
            parse("a:1/secret?passphrase=secret7890&secret&max_bw=1")
        );
        assert!(
            shown.contains("max_bw") && !shown.contains("secret"),
            "{shown}"
        );
    }
}
