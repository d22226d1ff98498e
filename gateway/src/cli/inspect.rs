//! `mxfgw inspect`: what a file or stream holds, and where it departs from the spec.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use mxf_klv::{Event, Media, Survey, Track, Unit};
use mxf_tracking::RowBuilder;
use mxf_transcoder::duration::parse as parse_duration;
use serde_json::{Map, Value, json};
use tokio::runtime::Handle;

use crate::config::{Endpoint, Role, UsageError};
use crate::inputs::{Received, UnitSource, open_source, plain_options};
use crate::support::Stop;
use crate::support::log::{self, Throttle, printable};

/// Longer values are cut, since a text track's documents run to pages.
const MAX_VALUE_CHARS: usize = 100;

#[derive(Args)]
pub(super) struct Arguments {
    /// A file, - for standard input, an SDP file, or a URL as for an input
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
        UsageError("inspect reads streams; record a tracker, and use export".into())
    );
    if let Some(unused) = endpoint.unused_options(Role::Receiver) {
        tracing::warn!("{unused}");
    }
    let (stop, runtime) = Stop::on_signals()?;
    let mut input = open_source(&endpoint, plain_options())?;
    if !endpoint.is_file() {
        tracing::info!("ready: listening on {}", input.location());
        stop.raise_after(runtime.handle(), arguments.timeout);
    }

    let time_limit = if endpoint.is_file() {
        None
    } else {
        Some(arguments.seconds)
    };
    let (survey, first_unit) = survey_input(input.as_mut(), time_limit, &stop, runtime.handle())?;
    ensure!(
        endpoint.is_file() || input.bytes() > 0,
        "nothing arrived on {}",
        input.location()
    );
    if !input.has_header() {
        input.require_units()?;
    }
    let mut report = report(&survey, input.location());
    let conversion = first_unit.as_ref().and_then(|unit| unit.conversion);
    let timecode_source = conversion.map(|conversion| conversion.timecode_source.to_string());
    report["timecode_source"] = timecode_source.into();
    let mut values = first_unit
        .map(|unit| RowBuilder::default().frame(0, &unit))
        .unwrap_or_default();
    values.retain(|column, _| !["frame", "timecode"].contains(&column.as_str()));
    report["first_values"] = values.into();
    let output = if arguments.json {
        serde_json::to_string_pretty(&report)?
    } else {
        report_as_text(&report)
    };
    log::print(&output)
}

/// Reads to the end, or for `time_limit` once the stream is joined. Also returns the first unit.
fn survey_input(
    input: &mut dyn UnitSource,
    time_limit: Option<Duration>,
    stop: &Stop,
    runtime: &Handle,
) -> Result<(Survey, Option<Arc<Unit>>)> {
    let mut survey = Survey::default();
    let mut faults = Throttle::new(input.location().into());
    let mut first_unit = None;
    let mut has_more = true;
    let mut is_joined = false;
    while has_more {
        has_more = input.advance(stop)?;
        if !is_joined
            && input.has_header()
            && let Some(duration) = time_limit
        {
            is_joined = true;
            stop.raise_after(runtime, duration);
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
            // A stream that we break off is not at fault for ending abruptly.
            if has_more || !stop.is_raised() {
                survey.add(&event);
            }
            if let Event::Unit(unit) = event {
                first_unit.get_or_insert(unit);
            }
        }
    }
    survey.finish();
    Ok((survey, first_unit))
}

fn report(survey: &Survey, source: &str) -> Value {
    let header = survey.header.as_deref();
    let format = header.map(|header| header.format());
    let seconds = format
        .map(|format| format.rate.duration_of(survey.units as i64).as_secs_f64())
        .filter(|&seconds| seconds > 0.0);
    let flags = header.and_then(|header| header.flags()).map(|flags| {
        json!({
            "interest": flags.interest,
            "primary": flags.primary,
            "mode": flags.mode.map(|mode| mode as u8),
            "generation": flags.generation,
        })
    });
    let bit_rate = seconds.map(|seconds| (8.0 * survey.essence_bytes as f64 / seconds) as u64);
    let tracks: Value = format
        .iter()
        .flat_map(|format| &format.tracks)
        .map(track_report)
        .collect();
    let departures: Value = survey
        .findings
        .iter()
        .map(|(what, count)| json!({ "what": what, "count": count }))
        .collect();
    json!({
        "source": source,
        "product": header.and_then(|header| header.product()),
        "clip_name": header.and_then(|header| header.clip_name()),
        "edit_rate": format.map(|format| format.rate.to_string()),
        "start_timecode": survey.span.map(|(first, _)| first.to_string()),
        "last_timecode": survey.span.map(|(_, last)| last.to_string()),
        "frames": survey.units,
        "key_frames": survey.key_units,
        "bits_a_second": bit_rate,
        "segments": survey.segments,
        "partitions": survey.partitions,
        "live": flags,
        "tracks": tracks,
        "departures": departures,
    })
}

fn track_report(track: &Track) -> Value {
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
            json!({
                "kind": "sound",
                "sample_rate": sample_rate,
                "channels": channels,
                "bits": bits,
            })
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
fn report_as_text(report: &Value) -> String {
    let mut lines = Vec::new();
    for (key, value) in report.as_object().into_iter().flatten() {
        // Only a field's first line is labelled.
        let mut label = key.replace('_', " ");
        for line in field_lines(key, value) {
            lines.push(format!("{label:<16}{line}"));
            label.clear();
        }
    }
    lines.join("\n")
}

fn field_lines(key: &str, value: &Value) -> Vec<String> {
    let items = value.as_array().into_iter().flatten();
    match (key, value) {
        ("live", Value::Null) => vec!["no MXF Live set".into()],
        (_, Value::Null) => Vec::new(),
        ("live", Value::Object(flags)) => vec![flags_line(flags)],
        ("first_values", Value::Object(values)) => values
            .iter()
            .map(|(name, value)| value_line(name, value))
            .collect(),
        ("tracks", _) => items
            .map(|track| format!("{} {}", plain(&track["number"]), plain(&track["summary"])))
            .collect(),
        ("departures", Value::Array(departures)) if departures.is_empty() => vec!["none".into()],
        ("departures", _) => items
            .map(|found| format!("{} x, first {}", found["count"], plain(&found["what"])))
            .collect(),
        _ => vec![plain(value)],
    }
}

fn flags_line(flags: &Map<String, Value>) -> String {
    let stated: Vec<_> = flags
        .iter()
        .filter(|(_, flag)| !flag.is_null())
        .map(|(name, flag)| format!("{name} {flag}"))
        .collect();
    stated.join(", ")
}

fn value_line(name: &str, value: &Value) -> String {
    let line = printable(&format!("{name} {}", plain(value)));
    line.chars().take(MAX_VALUE_CHARS).collect()
}

/// A value as printable text, without quotes around a string.
fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text),
        other => printable(&other.to_string()),
    }
}
