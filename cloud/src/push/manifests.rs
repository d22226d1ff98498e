//! Uploads manifests, which name only what the receiver has acknowledged, and deletes what has expired
//! (DASH-IF ingest, 6.2 item 16, 7.1 and 7.3.4).

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::http::Method;
use flate2::write::GzEncoder;
use mxf_transcoder::{Naming, Period, Presentation, Scheme, Segment};

use super::profile::{Remedy, is_about_the_object};
use super::uplink::{Caller, State, Uplink};
use crate::client::{Call, Failure, Payload};
use crate::log::Throttle;
use crate::settings::{INPUT_PLACEHOLDER, Profile};

/// So that the next manifest is not held up.
const DELETES_A_ROUND: usize = 16;

struct Publisher {
    caller: Caller,
    scheme: Scheme,
    presentation: Presentation,
    /// By number, until every track has one. Playlists must agree on where segments are missing.
    partial: BTreeMap<u64, Vec<Segment>>,
    /// The playlists that the receiver has, by path.
    sent: HashMap<String, String>,
    /// The end and the path of each segment at the receiver, and then when those that have left the window are to go.
    stored: Vec<(Duration, String)>,
    expired: VecDeque<(Instant, String)>,
    recoveries: u64,
    is_changed: bool,
    faults: Throttle,
}

pub(super) async fn run(uplink: Arc<Uplink>, scheme: Scheme) {
    let settings = &uplink.target.remote.settings;
    let base = settings.base_url.replace(INPUT_PLACEHOLDER, &uplink.input);
    let base = if base.is_empty() || base.ends_with('/') {
        base
    } else {
        base + "/"
    };
    let (partial, sent, stored, expired) = Default::default();
    let (caller, presentation) = (
        Caller::new(&uplink, "manifests"),
        Presentation::new(Some(uplink.window), Naming { scheme, base }),
    );
    let faults = Throttle::new(caller.subject());
    let mut publisher = Publisher {
        caller,
        scheme,
        presentation,
        partial,
        sent,
        stored,
        expired,
        recoveries: 0,
        is_changed: false,
        faults,
    };
    loop {
        let (period, is_last) = uplink.wait(|state| publisher.take_news(state)).await;
        let outcome = publisher.publish().await;
        let remedy = outcome.err().map(|failure| {
            publisher
                .caller
                .fail(&failure, (scheme == Scheme::Akamai).into())
        });
        if remedy
            .as_ref()
            .is_some_and(|remedy| *remedy != Remedy::Skip)
        {
            if publisher
                .caller
                .pause(remedy.unwrap_or(Remedy::Retry))
                .await
            {
                continue;
            }
            // The lanes that wait for an MPD have their own last tries.
            return uplink.update(|state| {
                state
                    .period
                    .iter_mut()
                    .for_each(|(_, is_described)| *is_described = true)
            });
        }
        publisher.is_changed = false;
        uplink.update(|state| {
            state
                .period
                .iter_mut()
                .for_each(|(own, is_described)| *is_described |= Some(&*own) == period.as_ref())
        });
        if is_last {
            return;
        }
        publisher.delete_expired().await;
    }
}

impl Publisher {
    /// Once there is something to send: the period that it describes, and whether it is the last.
    fn take_news(&mut self, state: &mut State) -> Option<(Option<Arc<Period>>, bool)> {
        let (settings, is_last) = (
            &self.caller.uplink.target.remote.settings,
            state.is_closed && state.lanes == 0,
        );
        for segment in state.delivered.drain(..) {
            if settings.profile == Profile::DashHls && !settings.delete_after.is_zero() {
                self.stored.push((
                    segment.track.span(&segment.outline).end,
                    self.scheme.segment_path(&segment.track, &segment.outline),
                ));
            }
            self.partial
                .entry(segment.outline.number)
                .or_default()
                .push(segment);
        }
        let is_complete = |&number: &u64, delivered: &mut Vec<Segment>| {
            let is_awaited = |name: &String| {
                state.outbox.trays.get(name).is_none_or(|tray| {
                    let waiting = tray.queue.waiting.range(
                        delivered[0]
                            .start()
                            .saturating_sub(delivered[0].period.timing.segment)..,
                    );
                    tray.delivered < number
                        || waiting
                            .take(4)
                            .any(|(_, own)| own.item.segment.outline.number == number)
                })
            };
            is_last
                || !delivered[0]
                    .period
                    .tracks
                    .iter()
                    .any(|track| track.is_media() && is_awaited(&track.name))
        };
        // One track's loss would put the playlists' media sequence numbers out of step for good.
        let is_whole = |delivered: &Vec<Segment>| {
            let has = |name: &String| delivered.iter().any(|own| own.track.name == *name);
            is_last
                || delivered[0]
                    .period
                    .tracks
                    .iter()
                    .all(|track| !track.is_media() || has(&track.name))
        };
        for segment in self
            .partial
            .extract_if(.., is_complete)
            .map(|(_, delivered)| delivered)
            .filter(is_whole)
            .flatten()
        {
            self.presentation.add(&segment);
            self.is_changed = true;
        }
        if let Some((period, false)) = state
            .period
            .as_ref()
            .filter(|_| self.scheme == Scheme::Templates)
        {
            self.presentation.expect(period);
            self.sent.retain(|path, _| !path.ends_with(".mpd"));
            self.is_changed = true;
        }
        // A receiver that has been down may have lost everything.
        if std::mem::replace(&mut self.recoveries, state.recoveries) != state.recoveries {
            self.sent.clear();
        }
        if is_last && !settings.redundant {
            self.presentation.end();
        }
        (self.is_changed || is_last).then(|| {
            (
                state.period.as_ref().map(|(period, _)| period.clone()),
                is_last,
            )
        })
    }

    async fn publish(&mut self) -> Result<(), Failure> {
        let uplink = self.caller.uplink.clone();
        let is_gzipped = uplink.target.remote.settings.gzip;
        for (path, text) in self.presentation.manifests(SystemTime::now()) {
            let is_mpd = path.ends_with(".mpd");
            if self.sent.get(&path) != Some(&text) {
                let call = uplink.call(
                    &path,
                    if is_mpd {
                        "application/dash+xml"
                    } else {
                        "application/x-mpegURL"
                    },
                );
                let body = if is_gzipped {
                    gzip(&text).map_err(|error| error.to_string())?
                } else {
                    text.clone().into_bytes()
                };
                match self
                    .caller
                    .send(
                        Call { is_gzipped, ..call },
                        Payload::Whole(vec![body.into()]),
                    )
                    .await
                {
                    // Interface-1 asks only for the MPD, and a receiver of Interface-2 may want only one kind.
                    Err(refusal @ Failure::Refused(status))
                        if (self.scheme == Scheme::Templates && !is_mpd)
                            || (self.scheme != Scheme::Templates
                                && is_about_the_object(status)) =>
                    {
                        self.faults
                            .warn("manifest", format_args!("{path} is not taken: {refusal}"))
                    }
                    outcome => drop(outcome.map(|_| self.sent.insert(path, text))?),
                }
            }
        }
        self.caller.succeed();
        Ok(())
    }

    async fn delete_expired(&mut self) {
        let (oldest, uplink) = (self.presentation.oldest(), self.caller.uplink.clone());
        let due = Instant::now() + uplink.target.remote.settings.delete_after;
        self.expired.extend(
            self.stored
                .extract_if(.., |(end, _)| *end <= oldest)
                .map(|(_, path)| (due, path)),
        );
        for _ in 0..DELETES_A_ROUND {
            let Some((_, path)) = self.expired.pop_front_if(|(due, _)| *due <= Instant::now())
            else {
                return;
            };
            let call = Call {
                method: Method::DELETE,
                ..uplink.call(&path, "video/iso.segment")
            };
            match self.caller.send(call, Payload::Whole(Vec::new())).await {
                // Another gateway may have been first.
                Ok(_) | Err(Failure::Refused(axum::http::StatusCode::NOT_FOUND)) => {}
                Err(Failure::Unreachable(_)) => {
                    return self.expired.push_front((Instant::now(), path));
                }
                Err(refusal) => self.faults.warn(
                    "delete",
                    format_args!("cannot delete {path}: {refusal}; delete_after = 0 stops trying"),
                ),
            }
        }
    }
}

fn gzip(text: &str) -> std::io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text.as_bytes())?;
    encoder.finish()
}
