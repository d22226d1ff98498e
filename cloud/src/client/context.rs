//! What all connections to one destination share.

use std::sync::Arc;

use anyhow::Result;
use tokio_rustls::TlsConnector;
use url::Url;

use super::credentials::Credentials;
use super::proxy::Proxy;
use super::rate_limiter::RateLimiter;
use crate::settings::PushSettings;
use crate::tls;

pub(crate) struct ClientContext {
    pub settings: PushSettings,
    pub(super) tls: TlsConnector,
    pub(super) rate_limiter: Arc<RateLimiter>,
}

impl ClientContext {
    /// Fails if a certificate or a secret cannot be read.
    pub(crate) fn new(settings: PushSettings) -> Result<ClientContext> {
        let url = settings
            .publishing_point("input")
            .map_err(anyhow::Error::msg)?;
        Credentials::read(&settings, &url).map_err(anyhow::Error::msg)?;
        let tls = tls::connector(&settings.ca_file, &settings.cert_file, &settings.key_file)?;
        Ok(ClientContext {
            tls,
            rate_limiter: Arc::new(RateLimiter::new(settings.max_kbps)),
            settings,
        })
    }

    pub(super) fn proxy_for(&self, url: &Url) -> Result<Option<Proxy>, String> {
        if self.settings.direct {
            Ok(None)
        } else {
            Proxy::for_url(url)
        }
    }
}
