//! The rules that types alone do not enforce.

use std::time::Duration;

use super::{Config, UsageError};
use crate::net::Endpoint;
use crate::push;

const MOST_INPUTS: usize = 1024;
const LONGEST_NAME: usize = 64;

fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), UsageError> {
    if holds { Ok(()) } else { Err(UsageError(otherwise.into())) }
}

/// Names go into paths, URLs and pages as they are.
fn check_name(what: &str, name: &str) -> Result<(), UsageError> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    require(
        plain && (1..=LONGEST_NAME).contains(&name.len()),
        format!("the {what} name `{name}` must be 1 to {LONGEST_NAME} letters, digits, - or _"),
    )
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), UsageError> {
        require(!self.inputs.is_empty(), "there is no input: give --input NAME=URL, or [[input]] in a config file")?;
        require(self.inputs.len() <= MOST_INPUTS, format!("there are more than {MOST_INPUTS} inputs"))?;
        for (at, input) in self.inputs.iter().enumerate() {
            let (name, earlier) = (&input.name, &self.inputs[..at]);
            check_name("input", name)?;
            check_name("group", &input.group)?;
            // Drives on set are often exFAT or NTFS, which ignore case.
            require(
                earlier.iter().all(|other| !other.name.eq_ignore_ascii_case(name)),
                format!("two inputs are named {name}"),
            )?;
            require(
                input.url != "-" || earlier.iter().all(|other| other.url != "-"),
                "two inputs read standard input",
            )?;
            Endpoint::parse(&input.url).map_err(|cause| UsageError(format!("input {name}: {cause}")))?;
        }
        for (at, destination) in self.destinations.iter().enumerate() {
            push::publishing_point(destination, "input")
                .map_err(|cause| UsageError(format!("push {}: {cause}", at + 1)))?;
        }
        let between = |duration: Duration, least: f64, most: f64| (least..=most).contains(&duration.as_secs_f64());
        let Config { live, record, http, .. } = self;
        require(between(live.segment, 0.1, 60.0), "live.segment must be from 100ms to 60s")?;
        require(between(live.window, 1.0, 3600.0), "live.window must be from 1s to 1h")?;
        require(between(record.max_gap, 1.0, 600.0), "record.max_gap must be from 1s to 10m")?;
        require(record.buffer_mib > 0, "record.buffer_mib must be at least 1")?;
        let channels = &live.audio_channels;
        require(
            channels.len() <= 2 && !channels.contains(&0),
            "live.audio_channels takes up to two channels, counted from 1",
        )?;
        require((16_000..=512_000).contains(&live.audio_bitrate), "live.audio_bitrate must be from 16000 to 512000")?;
        let has_port =
            http.listen.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
        require(
            http.listen.is_empty() || has_port,
            format!("the address to listen on, `{}`, is not HOST:PORT", http.listen),
        )
    }
}
