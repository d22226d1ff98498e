//! The HTTP server: live DASH and HLS, the ingest receiver, the page, the API and metrics. OSC
//! is here too, as another way into the API.

mod access;
mod api;
mod client_routes;
mod connection;
mod cors;
mod dash_push;
mod live;
mod osc;
mod page;
mod presentations;
mod received;
mod response;
mod server;
mod status;

pub(crate) use access::AccessGuard;
pub(crate) use dash_push::choose_push_directive;
pub(crate) use osc::{OscServer, RunningOsc, fuzz as fuzz_osc};
pub(crate) use server::{HttpHandles, HttpServer};
