//! RTMP from an encoder that calls us.
//!
//! A port has one thread, which takes callers as far as their request to publish. It then hands
//! each connection to the input that has its key, and that input's thread reads it.

mod connection;
mod listener;
mod port;
mod route;
mod transport;

pub(super) use transport::open;
