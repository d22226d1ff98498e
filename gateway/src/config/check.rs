//! The rules that types alone do not enforce.

use std::path::PathBuf;
use std::time::Duration;

use mxf_cloud::{Auth, PushSettings, Secret};
use mxf_recorder::{MERGED, When};

use super::endpoint::{Endpoint, Role, without_secrets};
use super::error::{UsageError, check_name, require};
use super::settings::{Config, RelaySettings};

const MAX_RENDITIONS: usize = 6;
const MAX_AUDIO_TRACKS: usize = 8;
const TRACK_NAMES: [&str; 6] = ["video", "audio", "events", "urim", "notes", "captions"];

fn between(duration: Duration, min_seconds: f64, max_seconds: f64) -> bool {
    (min_seconds..=max_seconds).contains(&duration.as_secs_f64())
}

fn has_port(address: &str) -> bool {
    address.rsplit_once(':').is_some_and(|(host, port)| {
        !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()
    })
}

/// Whether one of `folders` is, or is inside, another.
fn any_nested(folders: &[PathBuf]) -> bool {
    for (inner_index, inner) in folders.iter().enumerate() {
        for (outer_index, outer) in folders.iter().enumerate() {
            if inner_index != outer_index && inner.starts_with(outer) {
                return true;
            }
        }
    }
    false
}

impl Config {
    /// A warning for each URL with parts that have no effect, and for an unguarded OSC port.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let unused_options = |url: &str, role| Endpoint::parse(url).ok()?.unused_options(role);
        let mut warnings = Vec::new();
        for input in &self.inputs {
            if let Some(unused) = unused_options(&input.url, Role::Receiver) {
                warnings.push(format!("input {}: {unused}", input.name));
            }
        }
        for (number, relay) in (1..).zip(&self.relays) {
            if let Some(unused) = unused_options(&relay.url, Role::Sender) {
                warnings.push(format!("relay {number}: {unused}"));
            }
        }
        if self.control.is_open_to_all() {
            warnings.push(format!(
                "anyone who can reach {} can start and stop takes by OSC; set control.allow",
                self.control.osc
            ));
        }
        warnings
    }

    /// Reports the first rule that is broken.
    pub(crate) fn check(&self) -> Result<(), UsageError> {
        self.check_inputs()?;
        self.check_destinations()?;
        self.check_ingest()?;
        self.check_spool()?;
        self.check_relays()?;
        self.check_live_timing()?;
        self.check_record()?;
        self.check_live_tracks()?;
        self.check_control()?;
        self.check_http()
    }

    fn check_destinations(&self) -> Result<(), UsageError> {
        for (index, destination) in self.destinations.iter().enumerate() {
            let number = index + 1;
            self.check_destination(destination, &self.destinations[..index])
                .map_err(|UsageError(cause)| UsageError(format!("push {number}: {cause}")))?;
        }
        Ok(())
    }

    fn check_destination(
        &self,
        destination: &PushSettings,
        earlier: &[PushSettings],
    ) -> Result<(), UsageError> {
        destination.publishing_point("input").map_err(UsageError)?;
        if !destination.name.is_empty() {
            check_name("destination", &destination.name)?;
            require(
                destination.name.parse::<u64>().is_err(),
                "its name cannot be a number: those without one go by theirs",
            )?;
        }
        let is_same = |other: &PushSettings| {
            if destination.name.is_empty() {
                other.url == destination.url
                    && other.profile == destination.profile
                    && other.name.is_empty()
            } else {
                other.name.eq_ignore_ascii_case(&destination.name)
            }
        };
        require(
            !earlier.iter().any(is_same),
            "an earlier one is the same; give each a name of its own",
        )?;
        for name in &destination.inputs {
            require(
                self.inputs.iter().any(|input| input.name == *name),
                format!("there is no input named `{name}`"),
            )?;
        }
        for name in &destination.tracks {
            let is_known =
                TRACK_NAMES.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit()));
            require(
                is_known,
                format!(
                    "there is no track `{name}`; tracks are video2, audio2 and so on, and {}",
                    TRACK_NAMES.join(", ")
                ),
            )?;
        }
        require(
            between(destination.timeout, 0.5, 120.0),
            "timeout must be from 500ms to 2m",
        )?;
        require(
            destination.max_kbps == 0 || destination.max_kbps >= 64,
            "max_kbps must be 0, or at least 64",
        )?;
        require(
            (destination.auth == Auth::Header) != destination.header.is_empty(),
            "auth = \"header\" and header go together",
        )?;
        let is_url = destination
            .base_url
            .to_ascii_lowercase()
            .starts_with("http")
            && destination
                .base_url
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b'"');
        require(
            is_url || destination.base_url.is_empty(),
            "base_url is not an HTTP URL",
        )?;
        if destination.backup {
            destination.to_backup().map_err(UsageError)?;
        }
        Ok(())
    }

    fn check_ingest(&self) -> Result<(), UsageError> {
        let ingest = &self.ingest;
        require(
            !ingest.enabled || !self.http.listen.is_empty(),
            "ingest.enabled needs --listen",
        )?;
        for name in &ingest.names {
            check_name("publishing point", name)?;
        }
        require(
            between(ingest.window, 1.0, 86_400.0),
            "ingest.window must be from 1s to 24h",
        )?;
        require(
            (1..=1024).contains(&ingest.max_object_mib),
            "ingest.max_object_mib must be from 1 to 1024",
        )?;
        Ok(())
    }

    fn check_spool(&self) -> Result<(), UsageError> {
        require(self.spool.max_mib > 0, "spool.max_mib must be at least 1")
    }

    fn check_relays(&self) -> Result<(), UsageError> {
        for (number, relay) in (1..).zip(&self.relays) {
            self.check_relay(relay)
                .map_err(|UsageError(cause)| UsageError(format!("relay {number}: {cause}")))?;
        }
        Ok(())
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
                format!("there is no input named `{}`", without_secrets(input)),
            )?;
        }
        let is_network = matches!(
            Endpoint::parse(url).map_err(UsageError)?,
            Endpoint::Udp(_) | Endpoint::Rtp { .. } | Endpoint::Tcp(_) | Endpoint::Srt(_)
        );
        require(
            is_network,
            format!(
                "{} is not a udp://, rtp://, tcp:// or srt:// URL",
                without_secrets(url)
            ),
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

    fn check_live_timing(&self) -> Result<(), UsageError> {
        let live = &self.live;
        require(
            between(live.segment, 0.1, 60.0),
            "live.segment must be from 100ms to 60s",
        )?;
        require(
            between(live.window, 1.0, 3600.0),
            "live.window must be from 1s to 1h",
        )?;
        Ok(())
    }

    fn check_record(&self) -> Result<(), UsageError> {
        let record = &self.record;
        let has_switch = !self.http.listen.is_empty() || !self.control.osc.is_empty();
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
            record.when != When::Manual || has_switch,
            "record.when = manual needs --listen or control.osc, for its switch",
        )?;
        let folders: Vec<_> = record
            .folders()
            .map(|folder| std::path::absolute(folder).unwrap_or_default())
            .collect();
        require(
            !any_nested(&folders),
            "one record folder is, or is inside, another",
        )?;
        require(
            record.buffer_mib > 0,
            "record.buffer_mib must be at least 1",
        )?;
        Ok(())
    }

    fn check_live_tracks(&self) -> Result<(), UsageError> {
        let live = &self.live;
        require(
            live.audio.len() <= MAX_AUDIO_TRACKS,
            format!("live.audio takes up to {MAX_AUDIO_TRACKS} tracks"),
        )?;
        let is_chunk = (Duration::from_millis(40)..=live.segment).contains(&live.chunk);
        require(
            is_chunk || live.chunk.is_zero(),
            "live.chunk must be 0, or from 40ms to live.segment",
        )?;
        require(
            (1..=MAX_RENDITIONS).contains(&live.ladder.len()),
            format!("live.ladder takes from 1 to {MAX_RENDITIONS} renditions"),
        )?;
        require(
            live.lut.as_os_str().is_empty() || live.lut.is_file(),
            format!("live.lut, {}, is not a file", live.lut.display()),
        )?;
        require(
            (16_000..=512_000).contains(&live.audio_bitrate),
            "live.audio_bitrate must be from 16000 to 512000",
        )?;
        Ok(())
    }

    fn check_control(&self) -> Result<(), UsageError> {
        let control = &self.control;
        require(
            control.osc.is_empty() || has_port(&control.osc),
            "control.osc must be HOST:PORT",
        )?;
        require(
            !control.is_open_to_all() || self.access.operator == Secret::default(),
            "control.osc is not on loopback, and OSC cannot ask for the operator's password; \
             list the networks that may send in control.allow",
        )
    }

    fn check_http(&self) -> Result<(), UsageError> {
        let http = &self.http;
        require(
            (1..=1 << 20).contains(&http.max_connections),
            "http.max_connections must be from 1 to 1048576",
        )?;
        require(
            http.listen.is_empty() || has_port(&http.listen),
            format!(
                "the address to listen on, `{}`, is not HOST:PORT",
                http.listen
            ),
        )
    }
}
