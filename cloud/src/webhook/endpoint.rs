//! A configured webhook, and one request to it.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use axum::http::Method;
use bytes::Bytes;
use url::Url;

use super::store::EventStore;
use crate::client::{ClientContext, HttpClient, Payload, RequestError, RequestHead};
use crate::error::Error;
use crate::settings::{Auth, PushSettings, SpoolSettings, WebhookSettings};

/// Where events are posted, and where they are stored until then.
#[derive(Clone)]
pub struct Webhook {
    context: Arc<ClientContext>,
    url: Url,
    pub(super) store: Option<EventStore>,
}

impl Webhook {
    /// Returns `None` if `settings` name no URL. Events will be stored in the spool, or else in
    /// `record_folder`, but nothing is written yet.
    pub fn new(
        settings: &WebhookSettings,
        spool: &SpoolSettings,
        record_folder: Option<&Path>,
    ) -> Result<Option<Webhook>, Error> {
        if settings.url.is_empty() {
            return Ok(None);
        }
        let store = EventStore::new(spool, record_folder);
        let webhook = Webhook::open(settings, store)
            .context("webhook")
            .map_err(Error)?;
        Ok(Some(webhook))
    }

    fn open(settings: &WebhookSettings, store: Option<EventStore>) -> anyhow::Result<Webhook> {
        let client_settings = PushSettings {
            auth: Auth::Bearer,
            secret: settings.secret.clone(),
            ca_file: settings.ca_file.clone(),
            ..PushSettings::new(settings.url.clone())
        };
        let url = client_settings
            .publishing_point("")
            .map_err(anyhow::Error::msg)?;
        let context = Arc::new(ClientContext::new(client_settings)?);
        Ok(Webhook {
            context,
            url,
            store,
        })
    }

    pub(super) async fn post(&self, body: Bytes) -> Result<(), RequestError> {
        let mut client = HttpClient::new(self.context.clone(), self.url.clone());
        let head = RequestHead {
            method: Method::POST,
            url: self.url.clone(),
            media_type: "application/json",
            is_gzipped: false,
        };
        client.send(head, Payload::Whole(vec![body])).await?;
        Ok(())
    }
}
