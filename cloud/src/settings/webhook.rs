//! The settings of the webhook.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::secret::Secret;

/// Where events are posted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WebhookSettings {
    /// The receiver's URL, or empty for no webhook.
    pub url: String,
    /// A bearer token.
    pub secret: Secret,
    /// The authorities to trust, or empty for the system's.
    pub ca_file: PathBuf,
}
