//! Remote control by Open Sound Control, for Companion and Stream Deck. It does what the API's
//! routes do, through their code.

mod marker;
mod message;
mod server;

pub(crate) use message::fuzz;
pub(crate) use server::{OscServer, RunningOsc};
