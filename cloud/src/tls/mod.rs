//! Certificates and keys, for TLS 1.2 and 1.3.

mod config;
mod pinned;

pub use config::tls_acceptor;
pub(crate) use config::{connector, proxy_connector};
