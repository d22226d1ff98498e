//! Datagrams to ordered bytes and back (RFC 3550, RFC 6597), with no sockets or clocks.
//!
//! ```
//! use smpte2110_rtp::{Output, Packetizer, Receiver};
//! use std::time::Instant;
//!
//! let mut packetizer = Packetizer::new(0x1234, 65_535, 16);
//! let mut packets = Vec::new();
//! packetizer.split(&[b"key, length ", b"and value"], 0, |packet| packets.push(packet.concat()));
//! packets.reverse();
//!
//! let (mut receiver, mut bytes) = (Receiver::default(), Vec::new());
//! let mut sink = |output: Output<'_>| {
//!     if let Output::Payload(payload) = output {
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

mod packetizer;
mod receiver;
mod window;

pub use packetizer::{CLOCK_RATE, HEADER_BYTES, Packetizer};
pub use receiver::{Counts, NotRtp, Output, Receiver};
