//! The config's sections.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use jiff::SignedDuration;
use mxf_cloud::{IngestSettings, PushSettings, SpoolSettings, WebhookSettings};
use mxf_recorder::{MERGED, Rules, Storage, Template, When};
use mxf_transcoder::{LiveSettings, duration};
use serde::{Deserialize, Serialize};

use super::http::{AccessSettings, HttpSettings};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(rename = "input")]
    pub inputs: Vec<InputSettings>,
    pub record: RecordSettings,
    pub live: LiveSettings,
    pub package: PackageSettings,
    #[serde(rename = "push")]
    pub destinations: Vec<PushSettings>,
    #[serde(rename = "relay")]
    pub relays: Vec<RelaySettings>,
    pub spool: SpoolSettings,
    pub ingest: IngestSettings,
    pub http: HttpSettings,
    pub access: AccessSettings,
    pub webhook: WebhookSettings,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct InputSettings {
    pub name: String,
    /// What the operator calls it; empty to go by its name.
    #[serde(default)]
    pub label: String,
    pub url: String,
    #[serde(default = "main_group")]
    pub group: String,
    #[serde(default, with = "duration::signed")]
    pub delay: SignedDuration,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RecordSettings {
    /// Empty for no recording.
    pub dir: PathBuf,
    pub mirrors: Vec<PathBuf>,
    pub name: Template,
    pub when: When,
    pub ignore_segments: bool,
    pub merge: bool,
    #[serde(with = "duration")]
    pub preroll: Duration,
    #[serde(with = "duration")]
    pub max_duration: Duration,
    #[serde(with = "duration")]
    pub max_skew: Duration,
    #[serde(with = "duration")]
    pub max_gap: Duration,
    pub buffer_mib: u32,
    pub reserve_mib: u32,
    pub require_mount: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PackageSettings {
    /// Empty for none.
    pub dir: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RelaySettings {
    /// An input's name, or `merged`.
    pub input: String,
    /// Whose merged stream.
    pub group: String,
    pub url: String,
    pub interest_only: bool,
    #[serde(with = "duration")]
    pub partition: Duration,
    pub payload: u16,
}

fn main_group() -> String {
    "main".into()
}

impl Config {
    pub(crate) fn has_input(&self, running: &InputSettings) -> bool {
        self.inputs.iter().any(|own| running.runs_as(own))
    }

    pub(crate) fn label_of(&self, input: &str) -> Option<&str> {
        let input = self.inputs.iter().find(|own| own.name == input)?;
        if input.label.is_empty() {
            None
        } else {
            Some(&input.label)
        }
    }

    /// By input, for those that have one.
    pub(crate) fn labels(&self) -> HashMap<String, String> {
        let labelled = self.inputs.iter().filter(|input| !input.label.is_empty());
        labelled
            .map(|input| (input.name.clone(), input.label.clone()))
            .collect()
    }
}

impl InputSettings {
    pub(crate) fn new(name: &str, url: &str) -> InputSettings {
        InputSettings {
            name: name.into(),
            label: String::new(),
            url: url.into(),
            group: main_group(),
            delay: SignedDuration::ZERO,
        }
    }

    /// Whether a running input can be left alone when its settings become `other`.
    pub(crate) fn runs_as(&self, other: &InputSettings) -> bool {
        *self
            == InputSettings {
                label: self.label.clone(),
                ..other.clone()
            }
    }
}

impl Default for RecordSettings {
    fn default() -> RecordSettings {
        let Rules {
            when,
            ignore_segments,
            merge,
            preroll,
            max_duration,
            max_gap,
            max_skew,
            buffer_bytes,
        } = Rules::default();
        let Storage {
            template: name,
            reserve_bytes,
            require_mount,
            ..
        } = Storage::default();
        let (dir, mirrors) = ("recordings".into(), Vec::new());
        let (buffer_mib, reserve_mib) = ((buffer_bytes >> 20) as u32, (reserve_bytes >> 20) as u32);
        RecordSettings {
            dir,
            name,
            when,
            ignore_segments,
            merge,
            preroll,
            max_duration,
            max_gap,
            max_skew,
            buffer_mib,
            mirrors,
            reserve_mib,
            require_mount,
        }
    }
}

impl RecordSettings {
    pub(crate) fn folders(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.dir]
            .into_iter()
            .chain(&self.mirrors)
            .filter(|folder| !folder.as_os_str().is_empty())
    }

    /// What decides where files go.
    pub(crate) fn storage(&self) -> impl PartialEq {
        (
            &self.dir,
            &self.mirrors,
            &self.name,
            self.reserve_mib,
            self.require_mount,
        )
    }

    pub(crate) fn rules(&self) -> Rules {
        let RecordSettings {
            when,
            ignore_segments,
            merge,
            preroll,
            max_duration,
            max_gap,
            max_skew,
            ..
        } = *self;
        Rules {
            when,
            ignore_segments,
            merge,
            preroll,
            max_duration,
            max_gap,
            max_skew,
            buffer_bytes: (self.buffer_mib as usize) << 20,
        }
    }
}

impl RelaySettings {
    pub(crate) fn new(input: &str, url: &str) -> RelaySettings {
        RelaySettings {
            input: input.into(),
            url: url.into(),
            ..RelaySettings::default()
        }
    }

    pub(crate) fn carries(&self, group: &str, input: &str) -> bool {
        self.input == input && (input != MERGED || self.group == group)
    }
}

impl Default for RelaySettings {
    fn default() -> RelaySettings {
        let partition = Duration::from_secs(1);
        RelaySettings {
            input: String::new(),
            group: main_group(),
            url: String::new(),
            interest_only: false,
            partition,
            payload: 1400,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../../deploy/mxfgw.toml");

    /// The entry that the sample shows in comments. It must state every key.
    fn commented<T: Serialize + serde::de::DeserializeOwned>(list: &str) -> T {
        let lines = SAMPLE
            .lines()
            .skip_while(|line| *line != format!("# [[{list}]]"))
            .skip(1)
            .map_while(|line| line.strip_prefix("# "));
        let table: toml::Table = lines.collect::<Vec<_>>().join("\n").parse().unwrap();
        let entry = table.clone().try_into().unwrap();
        assert!(
            toml::Table::try_from(&entry)
                .unwrap()
                .keys()
                .all(|key| table.contains_key(key))
        );
        entry
    }

    #[test]
    fn the_sample_states_every_default() {
        let sample: toml::Table = SAMPLE.parse().unwrap();
        let mut config: Config = sample.clone().try_into().unwrap();
        config.check().unwrap();
        config.inputs.clear();
        assert_eq!(
            commented::<PushSettings>("push"),
            PushSettings::new("https://origin.example/live/{input}.isml".into())
        );
        assert_eq!(
            commented::<RelaySettings>("relay"),
            RelaySettings::new("cam", "rtp://127.0.0.1:5006")
        );
        assert_eq!(config, Config::default());
        for (section, keys) in toml::Table::try_from(&config).unwrap() {
            for key in keys.as_table().into_iter().flat_map(toml::Table::keys) {
                assert!(
                    sample[&section].get(key).is_some(),
                    "the sample lacks {section}.{key}"
                );
            }
        }
    }
}
