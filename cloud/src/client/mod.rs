//! The HTTP client: credentials, redirects, proxies, a bandwidth cap, and a timeout that counts
//! only the time without progress (DASH-IF ingest, 5.2 and 5.3).

mod body;
mod connection;
mod context;
mod credentials;
mod error;
mod http_client;
mod proxy;
mod rate_limiter;
mod request;
mod transport;
mod tunnel;

pub(crate) use body::Payload;
pub(crate) use context::ClientContext;
pub(crate) use error::RequestError;
pub(crate) use http_client::HttpClient;
pub(crate) use request::RequestHead;
