//! The rules that types alone do not enforce.

use std::time::Duration;

use mxf_cloud::{Auth, LONGEST_NAME, PushSettings, is_name};
use mxf_recorder::{MERGED, When};

use super::endpoint::{Endpoint, Role};
use super::error::UsageError;
use super::settings::{Config, RelaySettings};

const MOST_INPUTS: usize = 1024;
const MOST_RUNGS: usize = 6;
const MOST_AUDIO: usize = 8;
const TRACKS: [&str; 6] = ["video", "audio", "events", "urim", "notes", "captions"];
const LONGEST_LABEL: usize = 64;

fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), UsageError> {
    if holds {
        Ok(())
    } else {
        Err(UsageError(otherwise.into()))
    }
}

fn between(duration: Duration, least: f64, most: f64) -> bool {
    (least..=most).contains(&duration.as_secs_f64())
}

fn check_name(what: &str, name: &str) -> Result<(), UsageError> {
    require(
        is_name(name),
        format!("the {what} name `{name}` must be 1 to {LONGEST_NAME} letters, digits, - or _"),
    )
}

fn check_input_name(name: &str) -> Result<(), UsageError> {
    let advice =
        "what people are to read goes in input.label, as in --set \"input.a-cam.label=A Cam\"";
    check_name("input", name).map_err(|UsageError(cause)| UsageError(format!("{cause}; {advice}")))
}

fn is_label(label: &str) -> bool {
    label.chars().count() <= LONGEST_LABEL && !label.contains(char::is_control)
}

impl Config {
    /// A warning for each URL that says something to no effect.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let inputs = self
            .inputs
            .iter()
            .map(|own| (format!("input {}", own.name), &own.url, Role::Receiver));
        let relays = (1..)
            .zip(&self.relays)
            .map(|(number, own)| (format!("relay {number}"), &own.url, Role::Sender));
        let warning = |(subject, url, role): (String, &String, Role)| {
            let unused = Endpoint::parse(url).ok()?.unused_options(role)?;
            Some(format!("{subject}: {unused}"))
        };
        inputs.chain(relays).filter_map(warning).collect()
    }

    fn check_relay(&self, relay: &RelaySettings) -> Result<(), UsageError> {
        let RelaySettings {
            input, group, url, ..
        } = relay;
        if input == MERGED {
            let members = self
                .inputs
                .iter()
                .filter(|member| member.group == *group)
                .count();
            require(
                members > 1,
                format!("the group `{group}` has fewer than two inputs to merge"),
            )?;
        } else {
            require(
                self.inputs.iter().any(|known| known.name == *input),
                format!("there is no input named `{input}`"),
            )?;
        }
        let is_network = matches!(
            Endpoint::parse(url).map_err(UsageError)?,
            Endpoint::Udp(_) | Endpoint::Rtp { .. } | Endpoint::Tcp(_)
        );
        require(
            is_network,
            format!("{url} is not a udp://, rtp:// or tcp:// URL"),
        )?;
        require(
            between(relay.partition, 1.0, 60.0),
            "partition must be from 1s to 60s",
        )?;
        require(
            (64..=65_507).contains(&relay.payload),
            "payload must be from 64 to 65507",
        )
    }

    fn check_destination(
        &self,
        own: &PushSettings,
        earlier: &[PushSettings],
    ) -> Result<(), UsageError> {
        own.publishing_point("input").map_err(UsageError)?;
        if !own.name.is_empty() {
            check_name("destination", &own.name)?;
            require(
                own.name.parse::<u64>().is_err(),
                "its name cannot be a number: those without one go by theirs",
            )?;
        }
        let is_same = |other: &PushSettings| {
            if own.name.is_empty() {
                (&other.url, other.profile, &other.name) == (&own.url, own.profile, &own.name)
            } else {
                other.name.eq_ignore_ascii_case(&own.name)
            }
        };
        require(
            !earlier.iter().any(is_same),
            "an earlier one is the same; give each a name of its own",
        )?;
        for name in &own.inputs {
            require(
                self.inputs.iter().any(|input| input.name == *name),
                format!("there is no input named `{name}`"),
            )?;
        }
        for name in &own.tracks {
            let is_known =
                TRACKS.contains(&name.trim_end_matches(|own: char| own.is_ascii_digit()));
            require(
                is_known,
                format!(
                    "there is no track `{name}`; tracks are video2, audio2 and so on, and {}",
                    TRACKS.join(", ")
                ),
            )?;
        }
        require(
            between(own.timeout, 0.5, 120.0),
            "timeout must be from 500ms to 2m",
        )?;
        require(
            own.max_kbps == 0 || own.max_kbps >= 64,
            "max_kbps must be 0, or at least 64",
        )?;
        require(
            (own.auth == Auth::Header) != own.header.is_empty(),
            "auth = \"header\" and header go together",
        )?;
        let is_url = own.base_url.to_ascii_lowercase().starts_with("http")
            && own
                .base_url
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b'"');
        require(
            is_url || own.base_url.is_empty(),
            "base_url is not an HTTP URL",
        )?;
        own.backup
            .then(|| own.to_backup())
            .transpose()
            .map(drop)
            .map_err(UsageError)
    }

    pub(crate) fn check(&self) -> Result<(), UsageError> {
        require(
            !self.inputs.is_empty() || !self.http.listen.is_empty(),
            "there is no input: give --input NAME=URL, or [[input]] in a config file",
        )?;
        require(
            self.inputs.len() <= MOST_INPUTS,
            format!("there are more than {MOST_INPUTS} inputs"),
        )?;
        let mut standard_inputs = 0;
        for (at, input) in self.inputs.iter().enumerate() {
            let (name, earlier) = (&input.name, &self.inputs[..at]);
            check_input_name(name)?;
            require(
                is_label(&input.label),
                format!(
                    "input {name}: the label must be one line of at most {LONGEST_LABEL} characters"
                ),
            )?;
            check_name("group", &input.group)?;
            // Drives on set are often exFAT or NTFS, which ignore case.
            require(
                earlier
                    .iter()
                    .all(|other| !other.name.eq_ignore_ascii_case(name)),
                format!("two inputs are named {name}"),
            )?;
            require(
                !name.eq_ignore_ascii_case(MERGED),
                "the name `merged` is kept for a group's merged stream",
            )?;
            let endpoint = Endpoint::parse(&input.url)
                .map_err(|cause| UsageError(format!("input {name}: {cause}")))?;
            standard_inputs += usize::from(endpoint == Endpoint::Standard);
            require(standard_inputs <= 1, "two inputs read standard input")?;
            require(
                input.delay.is_zero() || endpoint.is_tracker(),
                format!("input {name}: only a tracker takes a delay"),
            )?;
            require(
                input.delay.as_secs_f64().abs() <= 5.0,
                format!("input {name}: the delay must be within 5s either way"),
            )?;
        }
        for (at, destination) in self.destinations.iter().enumerate() {
            let checked = self.check_destination(destination, &self.destinations[..at]);
            checked.map_err(|UsageError(cause)| UsageError(format!("push {}: {cause}", at + 1)))?;
        }
        let Config { ingest, spool, .. } = self;
        require(
            !ingest.enabled || !self.http.listen.is_empty(),
            "ingest.enabled needs --listen",
        )?;
        ingest
            .names
            .iter()
            .try_for_each(|name| check_name("publishing point", name))?;
        require(
            between(ingest.window, 1.0, 86_400.0),
            "ingest.window must be from 1s to 24h",
        )?;
        require(
            (1..=1024).contains(&ingest.max_object_mib),
            "ingest.max_object_mib must be from 1 to 1024",
        )?;
        require(spool.max_mib > 0, "spool.max_mib must be at least 1")?;
        for (number, relay) in (1..).zip(&self.relays) {
            self.check_relay(relay)
                .map_err(|UsageError(cause)| UsageError(format!("relay {number}: {cause}")))?;
        }
        let Config {
            live, record, http, ..
        } = self;
        require(
            between(live.segment, 0.1, 60.0),
            "live.segment must be from 100ms to 60s",
        )?;
        require(
            between(live.window, 1.0, 3600.0),
            "live.window must be from 1s to 1h",
        )?;
        require(
            between(record.max_gap, 1.0, 600.0),
            "record.max_gap must be from 1s to 10m",
        )?;
        require(
            between(record.max_skew, 0.1, 60.0),
            "record.max_skew must be from 100ms to 60s",
        )?;
        require(
            between(record.preroll, 0.0, 120.0),
            "record.preroll must be at most 2m",
        )?;
        require(
            between(record.max_duration, 1.0, 5.0 * 3600.0),
            "record.max_duration must be from 1s to 5h",
        )?;
        require(
            record.when != When::Manual || !http.listen.is_empty(),
            "record.when = manual needs --listen, for its switch",
        )?;
        let folders: Vec<_> = record
            .folders()
            .map(|folder| std::path::absolute(folder).unwrap_or_default())
            .collect();
        let is_within_another = |(at, folder): (usize, &std::path::PathBuf)| {
            folders
                .iter()
                .enumerate()
                .any(|(other, outer)| other != at && folder.starts_with(outer))
        };
        require(
            !folders.iter().enumerate().any(is_within_another),
            "one record folder is, or is inside, another",
        )?;
        require(
            record.buffer_mib > 0,
            "record.buffer_mib must be at least 1",
        )?;
        require(
            live.audio.len() <= MOST_AUDIO,
            format!("live.audio takes up to {MOST_AUDIO} tracks"),
        )?;
        let is_chunk = (Duration::from_millis(40)..=live.segment).contains(&live.chunk);
        require(
            is_chunk || live.chunk.is_zero(),
            "live.chunk must be 0, or from 40ms to live.segment",
        )?;
        let most = MOST_RUNGS;
        require(
            (1..=most).contains(&live.ladder.len()),
            format!("live.ladder takes from 1 to {most} renditions"),
        )?;
        require(
            live.lut.as_os_str().is_empty() || live.lut.is_file(),
            format!("live.lut, {}, is not a file", live.lut.display()),
        )?;
        require(
            (16_000..=512_000).contains(&live.audio_bitrate),
            "live.audio_bitrate must be from 16000 to 512000",
        )?;
        require(
            (1..=1 << 20).contains(&http.max_connections),
            "http.max_connections must be from 1 to 1048576",
        )?;
        let has_port = http
            .listen
            .rsplit_once(':')
            .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
        require(
            http.listen.is_empty() || has_port,
            format!(
                "the address to listen on, `{}`, is not HOST:PORT",
                http.listen
            ),
        )
    }
}
