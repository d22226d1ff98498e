//! Datagrams to ordered bytes and back (RFC 3550, RFC 6597, ST 2110, ST 2022-7, ST 2022-1), with no
//! sockets or clocks.
//!
//! ```
//! use smpte2110_rtp::{Output, Packetizer, Receiver};
//! use std::time::Instant;
//!
//! let mut packetizer = Packetizer::new(0x1234, 65_535, 16);
//! let mut packets = Vec::new();
//! let parts: [&[u8]; 2] = [b"key, length ", b"and value"];
//! packetizer.split(&parts, 0, |packet| packets.push(packet.concat()));
//! packets.reverse();
//!
//! let mut receiver = Receiver::default();
//! let mut bytes = Vec::new();
//! let mut sink = |output: Output<'_>| {
//!     if let Output::Payload(payload, _) = output {
//!         bytes.extend_from_slice(payload);
//!     }
//! };
//! for packet in &packets {
//!     receiver.push(packet, Instant::now(), &mut sink)?;
//! }
//! receiver.flush(&mut sink);
//! assert_eq!(bytes, b"key, length and value");
//! # Ok::<(), smpte2110_rtp::NotRtp>(())
//! ```

mod counters;
mod fec;
mod offer;
mod output;
mod packetizer;
mod protection;
mod receiver;
mod rows;
mod sdp;
mod video;
mod window;

pub use counters::{LegCounter, MediaClock};
pub use fec::{Direction, FecDecoder, FecEncoder, Matrix};
pub use offer::{Essence, Flow, Offer};
pub use output::{Counts, Output};
pub use packetizer::{CLOCK_RATE, HEADER_BYTES, Packetizer};
pub use protection::Protection;
pub use receiver::{NotRtp, Receiver};
pub use rows::RowSegment;
pub use sdp::{BadDescription, Description, Leg};
pub use video::VideoFormat;
