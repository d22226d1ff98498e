//! The paths of headers and segments under their manifests. No path ever gets other bytes.

use std::fmt::Display;

use crate::segment::{Outline, Period};
use crate::track::Track;

/// Who a presentation is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// Viewers: `video/init-HASH.mp4` and `video/TIME.m4s`.
    #[default]
    Own,
    /// The same, of segments that may come late. HLS keeps their places.
    Received,
    /// DASH-IF ingest, Interface-1: one period, and one pair of templates for all tracks.
    Templates,
    /// Interface-2, where headers end in `.init`.
    Objects,
    /// Akamai MSL: the bitrate in the folder's name, and segments by number.
    Akamai,
}

/// How manifests name media.
#[derive(Clone, Debug, Default)]
pub struct Naming {
    /// The paths.
    pub scheme: Scheme,
    /// What goes before each in a manifest; empty, or a URL that ends in `/`.
    pub base: String,
}

impl From<Scheme> for Naming {
    fn from(scheme: Scheme) -> Naming {
        Naming {
            scheme,
            base: String::new(),
        }
    }
}

impl Scheme {
    /// The path of `track`'s header.
    pub fn header_path(self, period: &Period, track: &Track) -> String {
        self.header_of(period, track, &track.name)
    }

    /// The path of one of `track`'s segments.
    pub fn segment_path(self, track: &Track, outline: &Outline) -> String {
        self.segment_of(track, &track.name, outline.time, outline.number)
    }

    /// The path at which HLS fetches the chunk that starts at `time`.
    pub fn part_path(track: &Track, time: i64) -> String {
        format!("{}/part-{time}.m4s", track.name)
    }

    /// An MPD's `initialization` and `media`.
    pub(super) fn templates(self, period: &Period, track: &Track) -> [String; 2] {
        let id = if self == Scheme::Templates {
            "$RepresentationID$"
        } else {
            &track.name
        };
        [
            self.header_of(period, track, id),
            self.segment_of(track, id, "$Time$", "$Number$"),
        ]
    }

    fn header_of(self, period: &Period, track: &Track, id: &str) -> String {
        match self {
            Scheme::Own | Scheme::Received => track.header_path(),
            Scheme::Templates => format!("{id}/init-{:016x}.mp4", period_digest(period)),
            Scheme::Objects => format!("{id}/init-{:016x}.init", track.digest),
            Scheme::Akamai => format!(
                "{id}_{}K/{id}-init-{:016x}.init",
                track.bandwidth / 1000,
                track.digest
            ),
        }
    }

    /// FFmpeg opens no `.cmfv` file that a manifest names, hence `.m4s`.
    pub(super) fn segment_of(
        self,
        track: &Track,
        id: &str,
        time: impl Display,
        number: impl Display,
    ) -> String {
        match self {
            Scheme::Akamai => format!("{id}_{}K/{id}-{number}.m4s", track.bandwidth / 1000),
            _ => format!("{id}/{time}.m4s"),
        }
    }
}

/// A hash of all the period's headers.
fn period_digest(period: &Period) -> u64 {
    let digests = period.tracks.iter().map(|track| track.digest);
    digests.fold(0, |sum, digest| sum.rotate_left(1) ^ digest)
}
