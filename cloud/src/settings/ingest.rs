//! The settings of the ingest receiver.

use std::path::PathBuf;
use std::time::Duration;

use mxf_transcoder::duration;
use serde::{Deserialize, Serialize};

/// What the ingest receiver accepts, and where it stores it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct IngestSettings {
    /// Whether to receive at all.
    pub enabled: bool,
    /// The folder that holds a folder for each publishing point.
    pub dir: PathBuf,
    /// The publishing points that are allowed, or empty for any.
    pub names: Vec<String>,
    /// How far back the receiver's own manifests reach.
    #[serde(with = "duration")]
    pub window: Duration,
    /// How long segments are kept, or zero for ever.
    #[serde(with = "duration")]
    pub keep: Duration,
    /// The most that `dir` may hold.
    pub max_mib: u32,
    /// The largest header, segment or manifest that is accepted.
    pub max_object_mib: u32,
}

impl Default for IngestSettings {
    fn default() -> IngestSettings {
        IngestSettings {
            enabled: false,
            dir: "received".into(),
            names: Vec::new(),
            window: Duration::from_secs(3600),
            keep: Duration::ZERO,
            max_mib: 102_400,
            max_object_mib: 256,
        }
    }
}
