//! Where streams come from and go to: URLs and SDP files, and the addresses that they name.

mod address;
mod authority;
mod kind;
mod options;
mod parse;
mod resolve;
mod rtmp;
mod rtsp;
mod sdp;
mod secret;
mod srt;
mod st2110;

pub(crate) use address::{Address, Role};
pub(crate) use kind::Endpoint;
pub(crate) use parse::is_network_url;
pub(crate) use resolve::parity_port;
pub(crate) use rtmp::RtmpAddress;
pub(crate) use rtsp::RtspAddress;
pub(crate) use sdp::write as write_sdp;
pub(crate) use secret::{HIDDEN, is_secret_name, without_secrets, without_secrets_of};
pub(crate) use srt::SrtAddress;
pub(crate) use st2110::St2110Session;
