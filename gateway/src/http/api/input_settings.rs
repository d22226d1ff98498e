//! An input's settings as the API shows and takes them: with no secret, and no command.

use axum::http::StatusCode;
use mxf_sources::{TimecodeChoice, TriggerChoice};
use serde::{Deserialize, Deserializer, Serialize};
use toml_edit::Value;
use utoipa::ToSchema;

use super::problem::{Outcome, problem};
use crate::config::{self, HIDDEN, is_network_url, trim, without_secrets};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct InputSettings {
    /// `srt://`, `rtmp://`, `rtp://`, `udp://`, `tcp://`, `freed://` or `opentrackio://` with the
    /// address to listen on, or `rtsp://` with a camera's. Its secrets are shown as `***`. Sent
    /// back so, it stays as it is.
    url: String,
    /// Empty for `main`.
    #[serde(default)]
    group: String,
    /// What the operator calls it; empty to go by its name. Left out, it stays as it is.
    #[serde(default)]
    label: Option<String>,
    /// `auto`, `stream`, `ltc:N` or `clock`. It is not shown if `auto`. Left out, it stays as it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    timecode: Option<String>,
    /// `auto`, `flags`, `anc`, `timecode` or `none`. It is not shown if `auto`. Left out, it stays
    /// as it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    trigger: Option<String>,
    /// Whether it leads its group; null to leave that to the stream, and then it is not shown. Left
    /// out, it stays as it is.
    #[serde(
        default,
        deserialize_with = "present",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<bool>)]
    primary: Option<Option<bool>>,
    /// Such as `25` or `30000/1001`; empty to leave it to the pictures, and then it is not shown.
    /// Left out, it stays as it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rate: Option<String>,
    /// Shown only if it runs a command. Its URL is then empty, and the API cannot change it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(read_only)]
    is_command: bool,
}

/// Tells a null from a field that is left out.
fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<bool>>, D::Error> {
    Option::deserialize(from).map(Some)
}

/// The word for `choice` in the config.
pub(super) fn serde_name(choice: impl Serialize) -> String {
    serde_json::to_value(choice)
        .ok()
        .and_then(|value| value.as_str().map(String::from))
        .unwrap_or_default()
}

impl InputSettings {
    pub(super) fn of(input: &config::InputSettings) -> InputSettings {
        InputSettings {
            url: without_secrets(&input.url),
            group: input.group.clone(),
            label: Some(input.label.clone()),
            timecode: (input.timecode != TimecodeChoice::Auto).then(|| serde_name(input.timecode)),
            trigger: (input.trigger != TriggerChoice::Auto).then(|| serde_name(input.trigger)),
            primary: input.primary.map(Some),
            rate: input.rate.map(|rate| rate.to_string()),
            is_command: !input.command.is_empty(),
        }
    }

    /// The keys to write to the config, for an input that is now as `former`, if it exists.
    pub(super) fn changes(
        self,
        former: Option<&config::InputSettings>,
    ) -> Outcome<Vec<(&'static str, Value)>> {
        let shown = InputSettings::of(former.unwrap_or(&config::InputSettings::new("", "")));
        let mut fields = Vec::new();
        let url = trim(&self.url);
        if former.is_none() || url != shown.url {
            check_url(url)?;
            fields.push(("url", url.into()));
        }
        fields.push(("group", self.group.into()));
        if let Some(label) = self.label {
            fields.push(("label", label.into()));
        }
        for (key, wanted, current, default) in [
            ("timecode", self.timecode, shown.timecode, "auto"),
            ("trigger", self.trigger, shown.trigger, "auto"),
            ("rate", self.rate, shown.rate, ""),
        ] {
            if let Some(wanted) = wanted
                && trim(&wanted) != current.as_deref().unwrap_or(default)
            {
                fields.push((key, wanted.into()));
            }
        }
        match self.primary {
            Some(wanted) if wanted == shown.primary.flatten() => {}
            Some(Some(is_primary)) => fields.push(("primary", is_primary.into())),
            Some(None) => fields.push(("primary", "".into())),
            None => {}
        }
        Ok(fields)
    }
}

fn check_url(url: &str) -> Outcome<()> {
    // The page is no way to read the box's files.
    if !is_network_url(url) {
        return Err(problem(
            StatusCode::BAD_REQUEST,
            "the URL must start with srt://, rtmp://, rtsp://, rtp://, udp://, tcp://, freed:// \
             or opentrackio://",
        ));
    }
    // A secret must not be sent to a host that it was not given for.
    if url.contains(HIDDEN) {
        return Err(problem(
            StatusCode::BAD_REQUEST,
            format!("the URL has changed, so type its secrets again in place of {HIDDEN}"),
        ));
    }
    Ok(())
}
