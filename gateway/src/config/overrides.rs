//! The flags of `mxfgw run` that override the config.

use std::path::PathBuf;

use mxf_cloud::PushSettings;

use super::assignment::commanded_input;
use super::endpoint::without_secrets;
use super::error::UsageError;
use super::settings::{Config, InputSettings, RelaySettings};
use super::whitespace::{trim, trim_value};

/// Each flag's values, as they were typed.
#[derive(Default)]
pub(crate) struct Overrides {
    pub inputs: Vec<String>,
    pub record: Vec<PathBuf>,
    pub package: Option<PathBuf>,
    pub push: Vec<String>,
    pub relays: Vec<String>,
    pub listen: Option<String>,
    pub assignments: Vec<String>,
}

impl Overrides {
    pub(super) fn apply_to(&self, mut config: Config) -> Result<Config, UsageError> {
        for input in &self.inputs {
            let (name, url) = name_and_url("--input", input)?;
            config.inputs.push(InputSettings::new(name, url));
        }
        // A command makes its input, whatever the order of the flags.
        for name in self
            .assignments
            .iter()
            .filter_map(|text| commanded_input(text))
        {
            if config.inputs.iter().all(|input| input.name != name) {
                config.inputs.push(InputSettings::new(name, ""));
            }
        }
        for relay in &self.relays {
            let (name, url) = name_and_url("--relay", relay)?;
            config.relays.push(RelaySettings::new(name, url));
        }
        for url in &self.push {
            config.destinations.push(PushSettings::new(url.clone()));
        }
        if let Some((dir, mirrors)) = self.record.split_first() {
            config.record.dir = dir.clone();
            config.record.mirrors = mirrors.to_vec();
        }
        if let Some(dir) = &self.package {
            config.package.dir = dir.clone();
        }
        if let Some(address) = &self.listen {
            config.http.listen = address.clone();
        }
        for assignment in &self.assignments {
            config = config.with(assignment)?;
        }
        Ok(config)
    }
}

fn name_and_url<'a>(flag: &str, value: &'a str) -> Result<(&'a str, &'a str), UsageError> {
    match value.split_once('=') {
        // An = after :// or ? belongs to one of the URL's options, so the name is missing.
        Some((name, url)) if !name.contains("://") && !name.contains('?') => {
            Ok((trim(name), trim_value(url)))
        }
        _ => Err(UsageError(format!(
            "{flag} {}: expected NAME=URL",
            without_secrets(value)
        ))),
    }
}
