//! The settings of a destination, and of the spool.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use super::{Secret, duration};

pub(crate) const INPUT_PLACEHOLDER: &str = "{input}";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Destination {
    /// Empty to go by its place in the config.
    pub name: String,
    pub url: String,
    pub profile: Profile,
    /// Empty for all.
    pub inputs: Vec<String>,
    pub tracks: Vec<String>,
    pub method: Method,
    pub chunked: bool,
    pub interest_only: bool,
    pub backlog: Backlog,
    pub max_kbps: u32,
    #[serde(with = "duration")]
    pub timeout: Duration,
    pub retries: u32,
    pub redundant: bool,
    pub gzip: bool,
    #[serde(with = "duration")]
    pub delete_after: Duration,
    pub base_url: String,
    pub backup: bool,
    /// Whether to pass by any proxy that the environment names.
    pub direct: bool,
    pub auth: Auth,
    pub user: String,
    pub header: String,
    pub secret: Secret,
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Profile {
    Cmaf,
    CmafMpd,
    CmafLegacy,
    DashHls,
    Akamai,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Method {
    /// PUT where objects have names of their own, else POST.
    Auto,
    #[serde(alias = "POST")]
    Post,
    #[serde(alias = "PUT")]
    Put,
}

/// What becomes of the segments that an outage has held up.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Backlog {
    /// In order for the legacy profile, else live first.
    Auto,
    LiveFirst,
    InOrder,
    Drop,
}

/// How the secret is sent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Auth {
    Basic,
    Digest,
    Bearer,
    Header,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Spool {
    /// Empty to hold a backlog in memory only.
    pub dir: PathBuf,
    pub max_mib: u32,
}

impl Default for Spool {
    fn default() -> Spool {
        Spool {
            dir: "spool".into(),
            max_mib: 16_384,
        }
    }
}

impl Default for Destination {
    fn default() -> Destination {
        Destination {
            name: String::new(),
            url: String::new(),
            profile: Profile::Cmaf,
            inputs: Vec::new(),
            tracks: Vec::new(),
            method: Method::Auto,
            chunked: false,
            interest_only: false,
            backlog: Backlog::Auto,
            max_kbps: 0,
            timeout: Duration::from_secs(3),
            retries: 2,
            redundant: false,
            gzip: false,
            delete_after: Duration::from_secs(60),
            base_url: String::new(),
            backup: false,
            direct: false,
            auth: Auth::Basic,
            user: String::new(),
            header: String::new(),
            secret: Secret::default(),
            ca_file: PathBuf::new(),
            cert_file: PathBuf::new(),
            key_file: PathBuf::new(),
        }
    }
}

impl Destination {
    pub(crate) fn new(url: String) -> Destination {
        Destination {
            url,
            ..Destination::default()
        }
    }

    /// The URL that `input`'s tracks go under. The error does not quote it, since it may hold a password.
    pub(crate) fn publishing_point(&self, input: &str) -> Result<Url, String> {
        let url = Url::parse(&self.url.replace(INPUT_PLACEHOLDER, input))
            .map_err(|error| format!("the URL is invalid: {error}"))?;
        let is_http = ["http", "https"].contains(&url.scheme());
        is_http
            .then_some(url)
            .ok_or("the URL must start with http:// or https://".into())
    }

    /// Akamai's backup entry point for this primary one: another host, and `-b` after the stream's id.
    pub(crate) fn to_backup(&self) -> Result<Destination, String> {
        let id = self
            .url
            .split_once("://p-ep")
            .and_then(|(_, rest)| rest.split('.').next());
        let id = id
            .filter(|id| self.profile == Profile::Akamai && self.url.contains(&format!("/{id}/")));
        let id = id.ok_or("backup needs the akamai profile, and a URL such as https://p-epID.DOMAIN/cmaf/ID/EVENT")?;
        let url = self.url.replacen("://p-ep", "://b-ep", 1).replacen(
            &format!("/{id}/"),
            &format!("/{id}-b/"),
            1,
        );
        Ok(Destination {
            url,
            backup: false,
            name: format!("{}-b", self.name),
            ..self.clone()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backup_entry_point_differs_in_host_and_path() {
        let primary = Destination {
            profile: Profile::Akamai,
            ..Destination::new("https://p-ep77.example/cmaf/77/77/".into())
        };
        assert_eq!(
            primary.to_backup().unwrap().url,
            "https://b-ep77.example/cmaf/77-b/77/"
        );
        assert!(
            Destination {
                url: "https://example/cmaf/77/a".into(),
                ..primary
            }
            .to_backup()
            .is_err()
        );
    }
}
