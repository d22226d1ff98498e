//! A CMAF track, as its header describes it.

use bytes::Bytes;
use mxf_klv::Rate;

use crate::appearance::Appearance;

/// What a track holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants say it")]
pub enum Kind {
    Video,
    Audio,
    Text,
    Metadata,
}

/// One CMAF track.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// Such as `video`, `video2` or `audio`.
    pub name: String,
    /// The CMAF header.
    pub header: Bytes,
    /// What it holds.
    pub kind: Kind,
    /// A hash of the header.
    pub(crate) digest: u64,
    /// Ticks a second.
    pub(crate) timescale: Rate,
    /// As RFC 6381 has it.
    pub(crate) codec: String,
    /// The peak, in bits a second; zero if the header does not say.
    pub(crate) bandwidth: u32,
    /// Zero unless it is video.
    pub(crate) width: u16,
    pub(crate) height: u16,
    pub(crate) appearance: Appearance,
    /// Zero unless it is audio.
    pub(crate) channels: u16,
    pub(crate) sample_rate: u32,
    pub(crate) language: Option<String>,
    pub(crate) role: Option<String>,
    pub(crate) switching_set: String,
    /// For samples that state none.
    pub(crate) sample_duration: u32,
    pub(crate) sample_flags: u32,
}

/// `video`, `video2` and so on.
pub(crate) fn numbered_name(name: &str, index: usize) -> String {
    if index == 0 {
        name.into()
    } else {
        format!("{name}{}", index + 1)
    }
}

impl Track {
    /// Whether it is video or audio, without which nothing plays.
    pub fn is_media(&self) -> bool {
        self.kind <= Kind::Audio
    }

    /// The extension that CMAF ingest gives the track, such as `cmfv`.
    pub fn extension(&self) -> &'static str {
        match self.kind {
            Kind::Video => "cmfv",
            Kind::Audio => "cmfa",
            Kind::Text => "cmft",
            Kind::Metadata => "cmfm",
        }
    }

    /// Such as `video/mp4`.
    pub fn media_type(&self) -> &'static str {
        match self.kind {
            Kind::Video => "video/mp4",
            Kind::Audio => "audio/mp4",
            Kind::Text | Kind::Metadata => "application/mp4",
        }
    }

    /// The same in tracks that a player may switch between.
    pub fn switching_set(&self) -> &str {
        &self.switching_set
    }

    /// Its header's path under our own manifests. It holds a hash of the header.
    pub fn header_path(&self) -> String {
        format!("{}/init-{:016x}.mp4", self.name, self.digest)
    }

    pub(crate) fn frame_rate(&self) -> Option<Rate> {
        if self.kind != Kind::Video {
            return None;
        }
        Rate::new(self.timescale.numerator(), self.sample_duration)
    }
}
