//! An RTP packet, as the depacketizers take it.

use std::time::SystemTime;

use bytes::Bytes;

#[derive(Clone)]
pub(super) struct RtpPacket {
    /// The timestamp, unwrapped, and counted from the track's start.
    pub ticks: i64,
    pub has_marker: bool,
    /// How many packets are missing before it.
    pub lost: u16,
    pub payload: Bytes,
    pub arrival: SystemTime,
}
