//! SRT, for inputs and outputs alike.
//!
//! The port that peers see is ours, so that each stream on it can have its own passphrase. The
//! `rsrt` crate makes the handshakes and does the sending. It owns its socket, so those datagrams
//! cross to it over loopback. A stream that we receive does not: that would cost several times the
//! CPU, and `rsrt` does not tell where it skipped packets.

mod caller;
mod clock;
mod engine;
mod fuzz;
mod keys;
mod link;
mod listener;
mod mailbox;
mod packet;
mod receiver;
mod reorder;
mod sender;
mod session;
#[cfg(test)]
mod simulation;
mod stream_id;
#[cfg(test)]
mod tests;
mod window;
mod worker;

pub(crate) use fuzz::fuzz;
pub(crate) use link::SrtLink;
pub(crate) use mailbox::{Direction, SrtEvent, SrtStatistics};
pub(crate) use stream_id::is_same_stream;
