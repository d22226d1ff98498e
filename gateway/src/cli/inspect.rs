//! `mxfgw inspect`: what a file or stream holds, and where it departs from the spec.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use mxf_klv::{Event, Media, Survey, Track};
use mxf_tracking::RowBuilder;
use mxf_transcoder::duration::parse as parse_duration;
use serde_json::{Value, json};

use crate::config::{Endpoint, Role, UsageError};
use crate::inputs::{Received, open_source};
use crate::support::Stop;
use crate::support::log::{self, Throttle, printable};

/// A text track's documents run to pages.
const LONGEST_VALUE: usize = 100;

#[derive(Args)]
pub(super) struct Arguments {
    /// A file, - for standard input, or udp://, rtp:// or tcp:// with an address to listen on
    #[arg(value_name = "FILE|URL")]
    source: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How much of a network stream to read, once it is joined
    #[arg(long, default_value = "3", value_parser = parse_duration)]
    seconds: Duration,
    /// How long to listen at most; a sender may repeat its header only once a minute
    #[arg(long, default_value = "70", value_parser = parse_duration)]
    timeout: Duration,
}

pub(super) fn inspect(arguments: &Arguments) -> Result<()> {
    let endpoint = Endpoint::parse(&arguments.source).map_err(UsageError)?;
    ensure!(
        !endpoint.is_tracker(),
        UsageError("inspect reads MXF; record a tracker, and use export".into())
    );
    if let Some(unused) = endpoint.unused_options(Role::Receiver) {
        tracing::warn!("{unused}");
    }
    let (stop, runtime) = Stop::on_signals()?;
    let mut input = open_source(&endpoint, Default::default())?;
    if !endpoint.is_file() {
        tracing::info!("ready: listening on {}", input.location());
        stop.raise_after(runtime.handle(), arguments.timeout);
    }

    let (mut survey, mut faults) = (Survey::default(), Throttle::new(input.location().into()));
    let mut first_unit = None;
    let (mut goes_on, mut is_joined) = (true, false);
    while goes_on {
        goes_on = input.advance(&stop)?;
        if !is_joined && input.has_header() && !endpoint.is_file() {
            is_joined = true;
            stop.raise_after(runtime.handle(), arguments.seconds);
        }
        while let Some(received) = input.next_received() {
            let event = match received {
                Received::Event(event) => event,
                Received::Warning { kind, text } => {
                    faults.warn(kind, text);
                    continue;
                }
                _ => continue,
            };
            // Breaking off a stream is our doing, and no fault of its own.
            if goes_on || !stop.is_raised() {
                survey.add(&event);
            }
            if let Event::Unit(unit) = event {
                first_unit.get_or_insert(unit);
            }
        }
    }
    survey.finish();
    ensure!(
        endpoint.is_file() || input.bytes() > 0,
        "nothing arrived on {}",
        input.location()
    );
    if !input.has_header() {
        input.require_units()?;
    }
    let mut report = report(&survey, input.location());
    let mut values = first_unit
        .map(|unit| RowBuilder::default().frame(0, &unit))
        .unwrap_or_default();
    values.retain(|column, _| !["frame", "timecode"].contains(&column.as_str()));
    report["first_values"] = values.into();
    log::print(&if arguments.json {
        serde_json::to_string_pretty(&report)?
    } else {
        text(&report)
    })
}

fn report(survey: &Survey, source: &str) -> Value {
    let header = survey.header.as_deref();
    let format = header.map(|header| header.format());
    let seconds = format
        .map(|format| format.rate.duration_of(survey.units as i64).as_secs_f64())
        .filter(|&seconds| seconds > 0.0);
    let flags = header.and_then(|header| header.flags()).map(|flags| {
        json!({ "interest": flags.interest, "primary": flags.primary, "mode": flags.mode.map(|mode| mode as u8), "generation": flags.generation })
    });
    json!({
        "source": source,
        "product": header.and_then(|header| header.product()),
        "clip_name": header.and_then(|header| header.clip_name()),
        "edit_rate": format.map(|format| format.rate.to_string()),
        "start_timecode": survey.span.map(|(first, _)| first.to_string()),
        "last_timecode": survey.span.map(|(_, last)| last.to_string()),
        "frames": survey.units,
        "key_frames": survey.key_units,
        "bits_a_second": seconds.map(|seconds| (8.0 * survey.essence_bytes as f64 / seconds) as u64),
        "segments": survey.segments,
        "partitions": survey.partitions,
        "live": flags,
        "tracks": format.iter().flat_map(|format| &format.tracks).map(track).collect::<Value>(),
        "departures": survey.findings.iter().map(|(what, count)| json!({ "what": what, "count": count })).collect::<Value>(),
    })
}

fn track(track: &Track) -> Value {
    let mut fields = match track.media {
        Media::Picture {
            width,
            height,
            interlaced,
        } => {
            json!({ "kind": "picture", "width": width, "height": height, "interlaced": interlaced })
        }
        Media::Sound {
            sample_rate,
            channels,
            bits,
        } => {
            json!({ "kind": "sound", "sample_rate": sample_rate, "channels": channels, "bits": bits })
        }
        Media::Data => json!({ "kind": "data" }),
    };
    fields["codec"] = track.codec.to_string().into();
    fields["number"] = format!("{:08x}", track.number).into();
    fields["name"] = track.name.clone().into();
    fields["summary"] = track.to_string().into();
    fields
}

/// The report as a line for each field, track and departure.
fn text(report: &Value) -> String {
    let plain = |value: &Value| {
        printable(
            &value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned),
        )
    };
    let mut lines = Vec::new();
    for (key, value) in report.as_object().into_iter().flatten() {
        let items = value.as_array().into_iter().flatten();
        let values: Vec<String> = match (key.as_str(), value) {
            ("live", Value::Null) => vec!["no MXF Live set".into()],
            (_, Value::Null) => Vec::new(),
            ("live", Value::Object(flags)) => {
                vec![
                    flags
                        .iter()
                        .filter(|(_, flag)| !flag.is_null())
                        .map(|(name, flag)| format!("{name} {flag}"))
                        .collect::<Vec<_>>()
                        .join(", "),
                ]
            }
            ("first_values", Value::Object(values)) => values
                .iter()
                .map(|(name, value)| {
                    printable(&format!("{name} {}", plain(value)))
                        .chars()
                        .take(LONGEST_VALUE)
                        .collect()
                })
                .collect(),
            ("tracks", _) => items
                .map(|track| format!("{} {}", plain(&track["number"]), plain(&track["summary"])))
                .collect(),
            ("departures", Value::Array(none)) if none.is_empty() => vec!["none".into()],
            ("departures", _) => items
                .map(|found| format!("{} x, first {}", found["count"], plain(&found["what"])))
                .collect(),
            _ => vec![plain(value)],
        };
        let labels = std::iter::once(key.replace('_', " ")).chain(std::iter::repeat(String::new()));
        lines.extend(
            labels
                .zip(values)
                .map(|(label, value)| format!("{label:<16}{value}")),
        );
    }
    lines.join("\n")
}
