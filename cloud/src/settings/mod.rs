//! The settings, as they are written in the config file.

mod ingest;
mod push;
mod secret;
mod webhook;

pub use ingest::IngestSettings;
pub use push::{
    Auth, BacklogOrder, HttpMethod, INPUT_PLACEHOLDER, Profile, PushSettings, SpoolSettings,
};
pub use secret::Secret;
pub use webhook::WebhookSettings;
