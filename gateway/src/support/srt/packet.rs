//! The fields of SRT's packets that we read or write ourselves (draft-sharabayko-srt, 3).

use std::time::Duration;

/// The packets that a connection has room for: 750 ms at 900 Mbit/s.
pub(super) const BUFFER_PACKETS: usize = 1 << 16;
pub(super) const LARGEST_PAYLOAD: usize = 1456;

const HEADER_BYTES: usize = 16;
const CONTROL: u32 = 1 << 31;
const SEQUENCE_MASK: u32 = CONTROL - 1;
const RETRANSMITTED: u32 = 1 << 26;

// Control types.
const HANDSHAKE: u32 = 0;
const KEEP_ALIVE: u32 = 1;
const ACK: u32 = 2;
const NAK: u32 = 3;
const SHUTDOWN: u32 = 5;
const ACK_ACK: u32 = 6;
const DROP_REQUEST: u32 = 7;
/// Its subtypes are those of the handshake's extensions.
const EXTENDED: u32 = 0x7fff;

// Offsets in a packet, and from 16 on in a handshake.
const MESSAGE: usize = 4;
const TIMESTAMP: usize = 8;
const DESTINATION: usize = 12;
const VERSION: usize = 16;
const ENCRYPTION_AND_FLAGS: usize = 20;
const FIRST_SEQUENCE: usize = 24;
const MTU: usize = 28;
const FLOW_WINDOW: usize = 32;
const STEP: usize = 36;
const SOCKET_ID: usize = 40;
const COOKIE: usize = 44;
const EXTENSIONS: usize = 64;

// Handshake steps. From 1000 on they are the reasons in `rejection`.
pub(super) const INDUCTION: u32 = 1;
pub(super) const CONCLUSION: u32 = u32::MAX;

// Handshake extensions.
const SETTINGS_REQUEST: u32 = 1;
const SETTINGS_RESPONSE: u32 = 2;
const KEY_MATERIAL: u32 = 3;
const KEY_RESPONSE: u32 = 4;
const STREAM_ID: u32 = 5;

/// Tells a caller that the listener speaks version 5 of the handshake.
const SRT_MAGIC: u32 = 0x4a17;

/// Why a call is rejected, as on the wire: libsrt's number plus 1000.
pub(super) mod rejection {
    pub(in super::super) const OLD_VERSION: u32 = 1008;
    pub(in super::super) const WRONG_PASSPHRASE: u32 = 1010;
    pub(in super::super) const ONE_PASSPHRASE: u32 = 1011;
    pub(in super::super) const STREAM_API: u32 = 1012;
    pub(in super::super) const FILE_MODE: u32 = 1013;
    pub(in super::super) const PACKET_FILTER: u32 = 1014;
    pub(in super::super) const NOT_FOUND: u32 = 2404;
    pub(in super::super) const WRONG_DIRECTION: u32 = 2405;
    pub(in super::super) const CONFLICT: u32 = 2409;

    /// In words that are true at either end.
    pub(in super::super) fn describe(code: u32) -> String {
        let cause = match code {
            OLD_VERSION => "one end's SRT is older than 1.3",
            WRONG_PASSPHRASE => "the passphrase is wrong",
            ONE_PASSPHRASE => "only one end has a passphrase",
            STREAM_API | FILE_MODE => "one end is not in SRT's live mode",
            PACKET_FILTER => "SRT's packet filter (FEC) is not supported",
            NOT_FOUND => "nothing on the port has that stream id",
            WRONG_DIRECTION => "both ends want to send, or both to receive",
            CONFLICT => "the stream has a caller already",
            _ => {
                let reason = code.saturating_sub(1000);
                return format!("the handshake is rejected with SRT's reason {reason}");
            }
        };
        cause.into()
    }
}

pub(super) enum Packet<'a> {
    Data(DataPacket<'a>),
    Handshake(Handshake<'a>),
    Ack {
        /// The first packet that has not come.
        sequence: u32,
        /// A light ACK has neither of these.
        round_trip: Option<Duration>,
        free_packets: Option<u32>,
    },
    /// The list of losses.
    Nak(&'a [u8]),
    AckAck {
        number: u32,
        timestamp: u32,
    },
    KeepAlive {
        timestamp: u32,
    },
    /// The sender no longer has these packets.
    DropRequest {
        first: u32,
        last: u32,
    },
    /// The sender announces a change of key.
    KeyMaterial(&'a [u8]),
    Shutdown,
    Other,
}

pub(super) struct DataPacket<'a> {
    pub sequence: u32,
    pub timestamp: u32,
    /// 0 for none, 1 for the even key and 2 for the odd.
    pub key: u32,
    pub is_retransmitted: bool,
    pub payload: &'a [u8],
}

/// A control packet that we write.
pub(super) enum Control<'a> {
    Ack {
        number: u32,
        /// The first packet that has not come.
        sequence: u32,
        round_trip: Duration,
        variance: Duration,
        free_packets: u32,
    },
    /// The first and the last of each run of lost packets.
    Nak(&'a [(u32, u32)]),
    KeepAlive,
    /// It repeats the key material that has been taken.
    KeyResponse(&'a [u8]),
    Shutdown,
}

/// It has at least the fixed fields.
#[derive(Clone, Copy)]
pub(super) struct Handshake<'a>(&'a [u8]);

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn set_word(bytes: &mut [u8], offset: usize, value: u32) {
    bytes[offset..offset + 4].copy_from_slice(&value.to_be_bytes());
}

/// How far `sequence` is after `origin`, on the circle of 31 bits.
pub(super) fn distance(origin: u32, sequence: u32) -> i64 {
    i64::from((sequence.wrapping_sub(origin) << 1) as i32 >> 1)
}

/// The sequence number that is `count` after `origin`.
pub(super) fn advance(origin: u32, count: u64) -> u32 {
    origin.wrapping_add(count as u32) & SEQUENCE_MASK
}

/// The socket id that a datagram is for, and what it is.
pub(super) fn parse(datagram: &[u8]) -> Option<(u32, Packet<'_>)> {
    let destination = word(datagram, DESTINATION)?;
    let first = word(datagram, 0)?;
    let second = word(datagram, MESSAGE)?;
    let timestamp = word(datagram, TIMESTAMP)?;
    let body = &datagram[HEADER_BYTES..];
    if first & CONTROL == 0 {
        let data = DataPacket {
            sequence: first,
            timestamp,
            key: second >> 27 & 3,
            is_retransmitted: second & RETRANSMITTED != 0,
            payload: body,
        };
        return Some((destination, Packet::Data(data)));
    }
    let packet = match (first & !CONTROL) >> 16 {
        HANDSHAKE if datagram.len() >= EXTENSIONS => Packet::Handshake(Handshake(datagram)),
        ACK => Packet::Ack {
            sequence: word(body, 0)?,
            round_trip: word(body, 4).map(|micros| Duration::from_micros(micros.into())),
            free_packets: word(body, 12),
        },
        NAK => Packet::Nak(body),
        ACK_ACK => Packet::AckAck {
            number: second,
            timestamp,
        },
        KEEP_ALIVE => Packet::KeepAlive { timestamp },
        DROP_REQUEST => Packet::DropRequest {
            first: word(body, 0)?,
            last: word(body, 4)?,
        },
        EXTENDED if first & 0xffff == KEY_MATERIAL => Packet::KeyMaterial(body),
        SHUTDOWN => Packet::Shutdown,
        _ => Packet::Other,
    };
    Some((destination, packet))
}

/// The first and the last of each run of packets in a NAK's list (appendix A).
pub(super) fn losses(list: &[u8]) -> impl Iterator<Item = (u32, u32)> {
    let words = list.as_chunks().0.iter();
    let mut words = words.map(|word| u32::from_be_bytes(*word));
    std::iter::from_fn(move || {
        let first = words.next()?;
        let last = if first & CONTROL == 0 {
            first
        } else {
            words.next()?
        };
        Some((first & SEQUENCE_MASK, last))
    })
}

impl Control<'_> {
    pub(super) fn to_datagram(&self, timestamp: u32, destination: u32) -> Vec<u8> {
        let mut words = vec![0, 0, timestamp, destination];
        let mut tail: &[u8] = &[];
        let kind = match *self {
            Control::Ack {
                number,
                sequence,
                round_trip,
                variance,
                free_packets,
            } => {
                words[1] = number;
                words.push(sequence);
                words.extend([round_trip, variance].map(|time| time.as_micros() as u32));
                // The three rates that follow are not measured.
                words.extend([free_packets, 0, 0, 0]);
                ACK << 16
            }
            Control::Nak(runs) => {
                for &(first, last) in runs {
                    if first != last {
                        words.push(CONTROL | first);
                    }
                    words.push(last);
                }
                NAK << 16
            }
            Control::KeepAlive => KEEP_ALIVE << 16,
            Control::KeyResponse(material) => {
                tail = material;
                EXTENDED << 16 | KEY_RESPONSE
            }
            Control::Shutdown => SHUTDOWN << 16,
        };
        words[0] = CONTROL | kind;
        let mut datagram: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        datagram.extend(tail);
        // libsrt pads an empty packet with a word, and its later versions insist on one.
        datagram.resize(datagram.len().max(HEADER_BYTES + 4), 0);
        datagram
    }
}

pub(super) fn set_timestamp(datagram: &mut [u8], timestamp: u32) {
    set_word(datagram, TIMESTAMP, timestamp);
}

pub(super) fn mark_retransmitted(data: &mut [u8]) {
    if let Some(flags) = word(data, MESSAGE) {
        set_word(data, MESSAGE, flags | RETRANSMITTED);
    }
}

impl<'a> Handshake<'a> {
    pub(super) fn parse(datagram: &'a [u8]) -> Option<Handshake<'a>> {
        match parse(datagram)? {
            (_, Packet::Handshake(handshake)) => Some(handshake),
            _ => None,
        }
    }

    fn field(self, offset: usize) -> u32 {
        word(self.0, offset).unwrap_or_default()
    }

    pub(super) fn step(self) -> u32 {
        self.field(STEP)
    }

    /// That of the end that sent it.
    pub(super) fn socket_id(self) -> u32 {
        self.field(SOCKET_ID)
    }

    /// The caller chooses it for both directions.
    pub(super) fn first_sequence(self) -> u32 {
        self.field(FIRST_SEQUENCE)
    }

    pub(super) fn timestamp(self) -> u32 {
        self.field(TIMESTAMP)
    }

    pub(super) fn mtu(self) -> u32 {
        self.field(MTU)
    }

    pub(super) fn flow_window(self) -> u32 {
        self.field(FLOW_WINDOW)
    }

    pub(super) fn cookie(self) -> u32 {
        self.field(COOKIE)
    }

    fn extension(self, wanted: u32) -> Option<&'a [u8]> {
        let mut rest = &self.0[EXTENSIONS..];
        loop {
            let head = word(rest, 0)?;
            let (content, next) = rest[4..].split_at_checked(4 * (head & 0xffff) as usize)?;
            if head >> 16 == wanted {
                return Some(content);
            }
            rest = next;
        }
    }

    /// Empty if there is none. Each of its words is sent backwards (3.2.1.3).
    pub(super) fn stream_id(self) -> String {
        let words = self.extension(STREAM_ID).unwrap_or_default().chunks(4);
        let bytes: Vec<u8> = words.flat_map(|word| word.iter().rev()).copied().collect();
        String::from_utf8_lossy(&bytes)
            .trim_end_matches('\0')
            .into()
    }

    /// The size of the caller's key, if it encrypts (3.2.2).
    pub(super) fn key_bytes(self) -> Option<usize> {
        Some(4 * usize::from(*self.extension(KEY_MATERIAL)?.get(15)?))
    }

    /// The caller's, which the listener repeats. It serves both directions at first.
    pub(super) fn key_material(self) -> Option<&'a [u8]> {
        let request = self.extension(KEY_MATERIAL);
        request.or_else(|| self.extension(KEY_RESPONSE))
    }

    /// How long the end that sent it holds what it receives (3.2.1.1).
    pub(super) fn receiving_latency(self) -> Option<Duration> {
        let request = self.extension(SETTINGS_REQUEST);
        let settings = request.or_else(|| self.extension(SETTINGS_RESPONSE))?;
        Some(Duration::from_millis((word(settings, 8)? >> 16).into()))
    }

    fn without_extensions(self, step: u32) -> Vec<u8> {
        let mut packet = self.0[..EXTENSIONS].to_vec();
        set_word(&mut packet, STEP, step);
        packet
    }

    /// The induction that came before this conclusion (4.3.1.1).
    pub(super) fn to_induction(self) -> Vec<u8> {
        let mut packet = self.without_extensions(INDUCTION);
        set_word(&mut packet, VERSION, 4);
        set_word(&mut packet, ENCRYPTION_AND_FLAGS, 2);
        set_word(&mut packet, COOKIE, 0);
        packet
    }

    /// The listener's answer to this induction. It may propose a size of key.
    pub(super) fn to_invitation(self, cookie: u32, key_bytes: Option<usize>) -> Vec<u8> {
        let cipher = key_bytes.unwrap_or(0) as u32 / 8;
        let mut packet = self.without_extensions(INDUCTION);
        set_word(&mut packet, DESTINATION, self.socket_id());
        set_word(&mut packet, VERSION, 5);
        set_word(&mut packet, ENCRYPTION_AND_FLAGS, cipher << 16 | SRT_MAGIC);
        set_word(&mut packet, COOKIE, cookie);
        packet
    }

    pub(super) fn to_rejection(self, code: u32) -> Vec<u8> {
        let mut packet = self.without_extensions(code);
        set_word(&mut packet, DESTINATION, self.socket_id());
        packet
    }

    pub(super) fn with_cookie(self, cookie: u32) -> Vec<u8> {
        let mut packet = self.0.to_vec();
        set_word(&mut packet, COOKIE, cookie);
        packet
    }
}
