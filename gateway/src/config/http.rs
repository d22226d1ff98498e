//! The settings of the HTTP server: its port, who may use it, and its receiving entity; and of the webhook.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Secret, duration};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Http {
    /// Empty for no server.
    pub listen: String,
    pub max_connections: u32,
    /// Empty for plain HTTP.
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    /// Empty unless clients must show a certificate.
    pub client_ca_file: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Access {
    pub operator: Secret,
    pub viewer: Secret,
    pub ingest: Secret,
    pub open: Vec<Area>,
    pub hosts: Vec<String>,
    pub origins: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Area {
    Viewing,
    Ingest,
    Control,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Ingest {
    pub enabled: bool,
    pub dir: PathBuf,
    /// Empty for any.
    pub names: Vec<String>,
    #[serde(with = "duration")]
    pub window: Duration,
    /// Zero for ever.
    #[serde(with = "duration")]
    pub keep: Duration,
    pub max_mib: u32,
    pub max_object_mib: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Webhook {
    /// Empty for none.
    pub url: String,
    pub secret: Secret,
    pub ca_file: PathBuf,
}

impl Default for Http {
    fn default() -> Http {
        let (cert_file, key_file, client_ca_file) = Default::default();
        Http {
            listen: "127.0.0.1:8080".into(),
            max_connections: 1024,
            cert_file,
            key_file,
            client_ca_file,
        }
    }
}

impl Default for Ingest {
    fn default() -> Ingest {
        let (window, keep) = (Duration::from_secs(3600), Duration::ZERO);
        Ingest {
            enabled: false,
            dir: "received".into(),
            names: Vec::new(),
            window,
            keep,
            max_mib: 102_400,
            max_object_mib: 256,
        }
    }
}
