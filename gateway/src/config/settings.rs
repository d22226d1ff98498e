//! The config's sections.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use jiff::SignedDuration;
use mxf_cloud::{IngestSettings, PushSettings, SpoolSettings, WebhookSettings};
use mxf_klv::Rate;
use mxf_recorder::{MERGED, Rules, Storage, Template, When};
use mxf_sources::{TimecodeChoice, TriggerChoice};
use mxf_transcoder::{LiveSettings, duration};
use serde::{Deserialize, Serialize};

use super::control::ControlSettings;
use super::endpoint::Endpoint;
use super::http::{AccessSettings, HttpSettings};
use super::{command, rate};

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
    pub control: ControlSettings,
    pub webhook: WebhookSettings,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct InputSettings {
    pub name: String,
    /// The name shown to the operator. If it is empty, `name` is shown.
    #[serde(default)]
    pub label: String,
    /// Empty if there is a command.
    #[serde(default)]
    pub url: String,
    /// A program and its arguments. Empty if there is a URL.
    #[serde(default, deserialize_with = "command::deserialize")]
    pub command: Vec<String>,
    #[serde(default = "main_group")]
    pub group: String,
    #[serde(default, with = "duration::signed")]
    pub delay: SignedDuration,
    #[serde(default)]
    pub timecode: TimecodeChoice,
    #[serde(default)]
    pub trigger: TriggerChoice,
    /// Whether it leads its group. Unset, the stream's own flag decides.
    #[serde(default)]
    pub primary: Option<bool>,
    /// The edit rate of a source that is not MXF. Unset, the pictures give it.
    #[serde(default, with = "rate")]
    pub rate: Option<Rate>,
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
    /// The group whose merged stream is sent.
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
        self.inputs.iter().any(|input| running.runs_as(input))
    }

    pub(crate) fn runs_command(&self, name: &str) -> bool {
        self.inputs
            .iter()
            .any(|input| input.name == name && !input.command.is_empty())
    }

    pub(crate) fn label_of(&self, input: &str) -> Option<&str> {
        let input = self.inputs.iter().find(|known| known.name == input)?;
        if input.label.is_empty() {
            None
        } else {
            Some(&input.label)
        }
    }

    /// The label of each input that has one, by input name.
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
            command: Vec::new(),
            group: main_group(),
            delay: SignedDuration::ZERO,
            timecode: TimecodeChoice::Auto,
            trigger: TriggerChoice::Auto,
            primary: None,
            rate: None,
        }
    }

    /// Where its stream comes from. The error quotes no secret.
    pub(crate) fn endpoint(&self) -> Result<Endpoint, String> {
        match (self.url.is_empty(), self.command.is_empty()) {
            (false, true) => Endpoint::parse(&self.url),
            (true, false) => Ok(Endpoint::Command(self.command.clone())),
            (true, true) => Err("the URL is empty; give it a url or a command".into()),
            (false, false) => Err("it has both a url and a command; leave one out".into()),
        }
    }

    /// Whether a running input can be left alone when its settings become `other`.
    pub(crate) fn runs_as(&self, other: &InputSettings) -> bool {
        let relabelled = InputSettings {
            label: self.label.clone(),
            ..other.clone()
        };
        *self == relabelled
    }
}

impl Default for RecordSettings {
    fn default() -> RecordSettings {
        let rules = Rules::default();
        let storage = Storage::default();
        RecordSettings {
            dir: "recordings".into(),
            mirrors: Vec::new(),
            name: storage.template,
            when: rules.when,
            ignore_segments: rules.ignore_segments,
            merge: rules.merge,
            preroll: rules.preroll,
            max_duration: rules.max_duration,
            max_skew: rules.max_skew,
            max_gap: rules.max_gap,
            buffer_mib: (rules.buffer_bytes >> 20) as u32,
            reserve_mib: (storage.reserve_bytes >> 20) as u32,
            require_mount: storage.require_mount,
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

    /// The settings that decide where files go, for comparison.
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
        Rules {
            when: self.when,
            ignore_segments: self.ignore_segments,
            merge: self.merge,
            preroll: self.preroll,
            max_duration: self.max_duration,
            max_gap: self.max_gap,
            max_skew: self.max_skew,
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
        RelaySettings {
            input: String::new(),
            group: main_group(),
            url: String::new(),
            interest_only: false,
            partition: Duration::from_secs(1),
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
