//! The HLS master playlist (RFC 8216, 4.3.4).

use super::hls::{PREAMBLE, has_playlist};
use super::presentation::Presentation;
use crate::appearance::{HLG, PQ};
use crate::track::{Kind, Track};

/// A group of renditions that are played beside a variant stream.
struct MediaGroup {
    kind: Kind,
    media_type: &'static str,
    id: &'static str,
}

const GROUPS: [MediaGroup; 2] = [
    MediaGroup {
        kind: Kind::Audio,
        media_type: "AUDIO",
        id: "audio",
    },
    MediaGroup {
        kind: Kind::Text,
        media_type: "SUBTITLES",
        id: "text",
    },
];

/// What the groups add to every variant stream.
#[derive(Default)]
struct GroupSummary<'a> {
    /// The attributes that name the groups, each after a comma.
    attributes: String,
    codecs: Vec<&'a str>,
    peak_bandwidth: u64,
}

impl Presentation {
    /// `master.m3u8`, once there is something to play.
    pub(super) fn master_playlist(&self) -> Option<String> {
        let tracks = &self.periods[self.playable().pop()?].tracks;
        let of_kind = |kind| {
            tracks
                .iter()
                .filter(move |track| track.kind == kind && has_playlist(track))
        };
        let variant_kind = tracks[0].kind;
        let mut text = PREAMBLE.to_owned();
        let mut summary = GroupSummary::default();
        for group in GROUPS.iter().filter(|group| group.kind != variant_kind) {
            for (index, track) in of_kind(group.kind).enumerate() {
                let is_default = index == 0 && group.kind == Kind::Audio;
                text += &self.media_tag(group, track, is_default);
                if index == 0 {
                    summary.attributes += &format!(",{}=\"{}\"", group.media_type, group.id);
                }
                if !summary.codecs.contains(&track.codec.as_str()) {
                    summary.codecs.push(&track.codec);
                }
                summary.peak_bandwidth = summary.peak_bandwidth.max(self.bandwidth(track));
            }
        }
        for track in of_kind(variant_kind) {
            text += &self.variant_stream(track, &summary);
        }
        Some(text)
    }

    fn media_tag(&self, group: &MediaGroup, track: &Track, is_default: bool) -> String {
        let MediaGroup { media_type, id, .. } = group;
        let name = &track.name;
        let default = if is_default { "YES" } else { "NO" };
        let mut tag = format!("#EXT-X-MEDIA:TYPE={media_type},GROUP-ID=\"{id}\",");
        tag += &format!("NAME=\"{name}\",DEFAULT={default},AUTOSELECT=YES,");
        if let Some(language) = &track.language {
            tag += &format!("LANGUAGE=\"{language}\",");
        }
        if track.role.as_deref() == Some("description") {
            tag += "CHARACTERISTICS=\"public.accessibility.describes-video\",";
        }
        if track.channels > 0 {
            tag += &format!("CHANNELS=\"{}\",", track.channels);
        }
        tag + &format!("URI=\"{}{name}.m3u8\"\n", self.naming.base)
    }

    /// The tag, and the line with its URI.
    fn variant_stream(&self, track: &Track, groups: &GroupSummary) -> String {
        let bandwidth = self.bandwidth(track) + groups.peak_bandwidth;
        let mut codecs = track.codec.clone();
        for codec in &groups.codecs {
            codecs += &format!(",{codec}");
        }
        let mut tag = format!("#EXT-X-STREAM-INF:BANDWIDTH={bandwidth},CODECS=\"{codecs}\"");
        if track.kind == Kind::Video {
            tag += &format!(",RESOLUTION={}x{}", track.width, track.height);
        }
        if let Some(rate) = track.frame_rate() {
            let frames = f64::from(rate.numerator()) / f64::from(rate.denominator());
            tag += &format!(",FRAME-RATE={frames:.3}");
        }
        tag += match track.appearance.signal.colour.transfer {
            Some(PQ) => ",VIDEO-RANGE=PQ",
            Some(HLG) => ",VIDEO-RANGE=HLG",
            _ => "",
        };
        tag += &groups.attributes;
        tag + &format!("\n{}{}.m3u8\n", self.naming.base, track.name)
    }
}
