//! Where streams come from and go to: URLs and SDP files, and the addresses that they name.

mod address;
mod kind;
mod options;
mod parse;
mod resolve;
mod sdp;

pub(crate) use address::{Address, Role};
pub(crate) use kind::Endpoint;
pub(crate) use parse::is_network_url;
pub(crate) use resolve::parity_port;
pub(crate) use sdp::write as write_sdp;
