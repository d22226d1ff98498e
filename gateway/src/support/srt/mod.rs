//! SRT, for inputs and outputs alike.
//!
//! The `rsrt` crate runs each connection: encryption, retransmission and timed delivery. It owns
//! its socket, and tells neither who is calling nor where it skipped packets nor what the peer has
//! acknowledged. So the port that peers see is ours, and each connection's datagrams cross to
//! `rsrt` over loopback, in batches. Reading their headers on the way gives all three, and lets
//! each stream on a port have its own passphrase.

mod caller;
mod engine;
mod gaps;
mod link;
mod listener;
mod mailbox;
mod packet;
mod session;
mod stream_id;
#[cfg(test)]
mod tests;
mod window;
mod worker;

pub(crate) use link::SrtLink;
pub(crate) use mailbox::{Direction, SrtEvent, SrtStatistics};
pub(crate) use packet::fuzz;
pub(crate) use stream_id::is_same_stream;
