//! The byte stream that HTTP runs over.

use tokio::io::{AsyncRead, AsyncWrite};
use url::Url;

pub(super) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// A socket, perhaps with TLS and a tunnel over it.
pub(super) type Transport = Box<dyn Duplex>;

/// The host of `url`, without the brackets round an IPv6 address.
pub(super) fn host(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}
