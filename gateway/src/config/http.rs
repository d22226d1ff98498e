//! The settings of the HTTP server: its port, and who may use it.

use std::path::PathBuf;

use mxf_cloud::Secret;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HttpSettings {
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
pub(crate) struct AccessSettings {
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

impl Default for HttpSettings {
    fn default() -> HttpSettings {
        HttpSettings {
            listen: "127.0.0.1:8080".into(),
            max_connections: 1024,
            cert_file: PathBuf::new(),
            key_file: PathBuf::new(),
            client_ca_file: PathBuf::new(),
        }
    }
}
