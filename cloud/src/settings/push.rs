//! The settings of a destination, and of the spool.

use std::path::PathBuf;
use std::time::Duration;

use mxf_transcoder::duration;
use serde::{Deserialize, Serialize};
use url::Url;

use super::secret::Secret;

/// Stands for the input's name in a destination's URL.
pub const INPUT_PLACEHOLDER: &str = "{input}";

/// Where segments are pushed, and how.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PushSettings {
    /// The name in logs and metrics, or empty to go by its position in the config.
    pub name: String,
    /// The publishing point. It may hold [`INPUT_PLACEHOLDER`].
    pub url: String,
    /// The variant of the ingest protocol.
    pub profile: Profile,
    /// The inputs to send, or empty for all.
    pub inputs: Vec<String>,
    /// The tracks to send, or empty for all.
    pub tracks: Vec<String>,
    /// The method of each upload.
    pub method: HttpMethod,
    /// Whether to send a segment chunk by chunk while it is being made.
    pub chunked: bool,
    /// Whether to send only the segments that are marked as being of interest.
    pub interest_only: bool,
    /// What becomes of the segments that an outage has held up.
    pub backlog: BacklogOrder,
    /// The bandwidth cap, or zero for none.
    pub max_kbps: u32,
    /// How long a request may go without progress.
    #[serde(with = "duration")]
    pub timeout: Duration,
    /// How often a refused request is repeated before it is skipped or slowed down.
    pub retries: u32,
    /// Whether another gateway sends the same stream to this publishing point.
    pub redundant: bool,
    /// Whether to compress manifests.
    pub gzip: bool,
    /// How long after leaving the window a segment is deleted at the receiver, or zero for never.
    #[serde(with = "duration")]
    pub delete_after: Duration,
    /// What manifests put before the paths that they list.
    pub base_url: String,
    /// Whether to send to Akamai's backup entry point too.
    pub backup: bool,
    /// Whether to bypass any proxy that the environment names.
    pub direct: bool,
    /// How the secret is sent.
    pub auth: Auth,
    /// The user for Basic and Digest authentication.
    pub user: String,
    /// The header's name for [`Auth::Header`].
    pub header: String,
    /// The password or token.
    pub secret: Secret,
    /// The authorities to trust, or empty for the system's.
    pub ca_file: PathBuf,
    /// The client certificate, or empty for none.
    pub cert_file: PathBuf,
    /// The client certificate's key, or empty if it is in `cert_file`.
    pub key_file: PathBuf,
}

/// A variant of the ingest protocol.
// The `Debug` name of a variant is hashed into the name of a spool folder, so it must not change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Profile {
    /// Interface-1: each segment in a request to `Streams()`.
    Cmaf,
    /// Interface-1, with an MPD that gives the names of the segments.
    CmafMpd,
    /// The early draft: each track in a long request.
    CmafLegacy,
    /// Interface-2: segments with DASH and HLS manifests.
    DashHls,
    /// Interface-2 with Akamai's names and rules.
    Akamai,
}

/// The method of an upload.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum HttpMethod {
    /// PUT where objects have names of their own, else POST.
    Auto,
    /// Always POST.
    #[serde(alias = "POST")]
    Post,
    /// Always PUT.
    #[serde(alias = "PUT")]
    Put,
}

/// What becomes of the segments that an outage has held up.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BacklogOrder {
    /// In order for the legacy profile, else live first.
    Auto,
    /// They are sent whenever no live segment is on its way.
    LiveFirst,
    /// They are sent before any later segment.
    InOrder,
    /// They are never sent.
    Drop,
}

/// How the secret is sent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Auth {
    /// As a Basic password, or by Digest if the receiver asks for that.
    Basic,
    /// Only in answer to a Digest challenge.
    Digest,
    /// As a bearer token.
    Bearer,
    /// As the value of the header that [`PushSettings::header`] names.
    Header,
}

/// Where segments wait on disk until a destination has them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SpoolSettings {
    /// The spool's folder, or empty to hold a backlog in memory only.
    pub dir: PathBuf,
    /// The most that is spooled for each destination.
    pub max_mib: u32,
}

impl Default for SpoolSettings {
    fn default() -> SpoolSettings {
        SpoolSettings {
            dir: "spool".into(),
            max_mib: 16_384,
        }
    }
}

impl Default for PushSettings {
    fn default() -> PushSettings {
        PushSettings {
            name: String::new(),
            url: String::new(),
            profile: Profile::Cmaf,
            inputs: Vec::new(),
            tracks: Vec::new(),
            method: HttpMethod::Auto,
            chunked: false,
            interest_only: false,
            backlog: BacklogOrder::Auto,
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

impl PushSettings {
    /// The default settings for `url`.
    pub fn new(url: String) -> PushSettings {
        PushSettings {
            url,
            ..PushSettings::default()
        }
    }

    /// Copies `all`, and names each one that has no name after its position, counted from 1.
    pub fn with_names(all: &[PushSettings]) -> Vec<PushSettings> {
        let mut named = all.to_vec();
        for (index, settings) in named.iter_mut().enumerate() {
            if settings.name.is_empty() {
                settings.name = (index + 1).to_string();
            }
        }
        named
    }

    /// The URL that `input`'s tracks go under. The error does not quote the URL, since that may
    /// hold a password.
    pub fn publishing_point(&self, input: &str) -> Result<Url, String> {
        let text = self.url.replace(INPUT_PLACEHOLDER, input);
        let url = Url::parse(&text).map_err(|error| format!("the URL is invalid: {error}"))?;
        if !["http", "https"].contains(&url.scheme()) {
            return Err("the URL must start with http:// or https://".into());
        }
        Ok(url)
    }

    fn akamai_stream_id(&self) -> Option<&str> {
        let (_, after_prefix) = self.url.split_once("://p-ep")?;
        let id = after_prefix.split('.').next()?;
        if self.profile != Profile::Akamai || !self.url.contains(&format!("/{id}/")) {
            return None;
        }
        Some(id)
    }

    /// The settings for Akamai's backup entry point, which has another host, and `-b` after the
    /// stream's id.
    pub fn to_backup(&self) -> Result<PushSettings, String> {
        let id = self
            .akamai_stream_id()
            .ok_or("backup needs the akamai profile, and a URL such as https://p-epID.DOMAIN/cmaf/ID/EVENT")?;
        let at_backup_host = self.url.replacen("://p-ep", "://b-ep", 1);
        let url = at_backup_host.replacen(&format!("/{id}/"), &format!("/{id}-b/"), 1);
        Ok(PushSettings {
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
        let primary = PushSettings {
            profile: Profile::Akamai,
            ..PushSettings::new("https://p-ep77.example/cmaf/77/77/".into())
        };
        assert_eq!(
            primary.to_backup().unwrap().url,
            "https://b-ep77.example/cmaf/77-b/77/"
        );
        let without_entry_point = PushSettings {
            url: "https://example/cmaf/77/a".into(),
            ..primary
        };
        assert!(without_entry_point.to_backup().is_err());
    }
}
