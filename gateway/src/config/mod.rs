//! The settings, with their defaults. deploy/mxfgw.toml is the annotated reference.

mod check;
mod http;
mod live;
mod load;
mod push;
mod secret;
mod source;
mod typed;

use std::path::PathBuf;
use std::time::Duration;

use jiff::SignedDuration;
use mxf_recorder::{MERGED, Rules, Storage, Template, When};
use mxf_transcoder::duration;
use serde::{Deserialize, Serialize};

pub(crate) use check::is_name;
pub(crate) use duration::parse as parse_duration;
pub(crate) use http::{Access, Area, Http, Ingest, Webhook};
pub(crate) use live::Live;
pub(crate) use push::{Auth, Backlog, Destination, INPUT_PLACEHOLDER, Method, Profile, Spool};
pub(crate) use secret::Secret;
pub(crate) use source::{Edit, Source};
pub(crate) use typed::{trim, trim_value};

/// A mistake in the command line or the config, which ends the program with status 2.
#[derive(Debug)]
pub(crate) struct UsageError(pub String);

impl std::fmt::Display for UsageError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(rename = "input")]
    pub inputs: Vec<Input>,
    pub record: Record,
    pub live: Live,
    pub package: Package,
    #[serde(rename = "push")]
    pub destinations: Vec<Destination>,
    #[serde(rename = "relay")]
    pub relays: Vec<Relay>,
    pub spool: Spool,
    pub ingest: Ingest,
    pub http: Http,
    pub access: Access,
    pub webhook: Webhook,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Input {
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
pub(crate) struct Record {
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
pub(crate) struct Package {
    /// Empty for none.
    pub dir: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Relay {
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
    pub(crate) fn has_input(&self, running: &Input) -> bool {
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

    /// How a message to the operator names `input`. The name stays in it, since files and logs go by that.
    pub(crate) fn title_of(&self, input: &str) -> String {
        self.label_of(input)
            .map_or_else(|| input.into(), |label| format!("{label} ({input})"))
    }

    /// Each with its name, or else with its place from 1 as that.
    pub(crate) fn named_destinations(&self) -> impl Iterator<Item = Destination> {
        (1..)
            .zip(&self.destinations)
            .map(|(number, own): (u32, _)| Destination {
                name: if own.name.is_empty() {
                    number.to_string()
                } else {
                    own.name.clone()
                },
                ..own.clone()
            })
    }
}

impl Input {
    pub(crate) fn new(name: &str, url: &str) -> Input {
        Input {
            name: name.into(),
            label: String::new(),
            url: url.into(),
            group: main_group(),
            delay: SignedDuration::ZERO,
        }
    }

    /// Whether a running input can be left alone when its settings become `other`.
    pub(crate) fn runs_as(&self, other: &Input) -> bool {
        *self
            == Input {
                label: self.label.clone(),
                ..other.clone()
            }
    }
}

impl Default for Record {
    fn default() -> Record {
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
        Record {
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

impl Record {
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
        let Record {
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

impl Relay {
    pub(crate) fn new(input: &str, url: &str) -> Relay {
        Relay {
            input: input.into(),
            url: url.into(),
            ..Relay::default()
        }
    }

    pub(crate) fn carries(&self, group: &str, input: &str) -> bool {
        self.input == input && (input != MERGED || self.group == group)
    }
}

impl Default for Relay {
    fn default() -> Relay {
        let partition = Duration::from_secs(1);
        Relay {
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
            commented::<Destination>("push"),
            Destination::new("https://origin.example/live/{input}.isml".into())
        );
        assert_eq!(
            commented::<Relay>("relay"),
            Relay::new("cam", "rtp://127.0.0.1:5006")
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
