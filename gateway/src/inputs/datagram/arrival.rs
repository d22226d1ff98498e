//! One datagram, and how it came.

use std::net::SocketAddr;
use std::time::{Instant, SystemTime};

#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub bytes: &'a [u8],
    pub sender: SocketAddr,
    /// Counted from 0, through all the flows of an input until its own is found.
    pub leg: usize,
    pub is_parity: bool,
    pub now: Instant,
    pub wall_time: SystemTime,
}
