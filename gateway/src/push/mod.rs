//! DASH-IF ingest, Interface-1: one input's tracks to one destination, each on its own connection.

mod track;

use std::collections::HashMap;

use anyhow::Result;
use mxf_transcoder::{Segment, Track};
use tracing::error;
use url::Url;

use crate::config::Destination;
use crate::log::Throttle;
use crate::queue::{Overflow, Producer, queue};
use crate::run::Gateway;
use track::Upload;

/// Some ten seconds of a 50 Mbit/s picture, or minutes of a proxy.
const QUEUE_BYTES: usize = 64 << 20;
const PLACEHOLDER: &str = "{input}";

/// The URL that `input`'s tracks go under. The error does not quote it, since it may hold a password.
pub(crate) fn publishing_point(destination: &Destination, input: &str) -> Result<Url, String> {
    let url = Url::parse(&destination.url.replace(PLACEHOLDER, input))
        .map_err(|error| format!("the URL is invalid: {error}"))?;
    if ["http", "https"].contains(&url.scheme()) {
        Ok(url)
    } else {
        Err("the URL must start with http:// or https://".into())
    }
}

pub(crate) struct Pusher {
    gateway: Gateway,
    /// Its place in the config, from 1. Logs and metrics go by this.
    number: usize,
    input: String,
    overflow: Overflow,
    tracks: HashMap<String, Producer<Segment>>,
    faults: Throttle,
}

impl Pusher {
    pub(crate) fn new(gateway: &Gateway, index: usize, input: &str, overflow: Overflow) -> Pusher {
        let (number, tracks) = (index + 1, HashMap::new());
        let faults = Throttle::new(format!("input {input}: push {number}"));
        Pusher { gateway: gateway.clone(), number, input: input.into(), overflow, tracks, faults }
    }

    pub(crate) fn push(&mut self, segment: &Segment) {
        let name = &segment.track.name;
        if !self.tracks.contains_key(name) {
            match self.start(&segment.track) {
                Ok(producer) => drop(self.tracks.insert(name.clone(), producer)),
                Err(cause) => return error!("input {}: push {}: {cause:#}", self.input, self.number),
            }
        }
        if self.tracks[name].push(segment.clone(), segment.data.len()) > 0 {
            self.faults.warn("behind", format_args!("the destination is too far behind; the oldest {name} is dropped"));
        }
    }

    fn start(&self, track: &Track) -> Result<Producer<Segment>> {
        let Pusher { gateway, number, input, overflow, .. } = self;
        let destination = &gateway.config.destinations[number - 1];
        let mut url = publishing_point(destination, input).map_err(anyhow::Error::msg)?;
        // Inputs that share a publishing point must not share track names.
        let is_shared = gateway.config.inputs.len() > 1 && !destination.url.contains(PLACEHOLDER);
        let prefix = if is_shared { format!("{input}-") } else { String::new() };
        let stream = format!("Streams({prefix}{}.{})", track.name, track.extension());
        url.set_path(&format!("{}/{stream}", url.path().trim_end_matches('/')));

        let metrics = gateway.metrics.queue(input, &format!("push_{number}_{}", track.name));
        let (producer, segments) = queue(QUEUE_BYTES, *overflow, metrics);
        let upload = Upload::new(gateway, [input, &number.to_string(), &track.name], url, segments, *overflow)?;
        gateway.workers.spawn("push", input, move || {
            upload.run();
            Ok(())
        })?;
        Ok(producer)
    }
}
