//! HLS playlists (RFC 8216), with the parts and blocking reloads of its second edition.

use std::time::Duration;

use super::{Entry, Presentation, Rendition, date_time};
use crate::track::Shape;

/// The least that allows EXT-X-MAP in a media playlist.
const OPENING: &str = "#EXTM3U\n#EXT-X-VERSION:6\n";

/// What becomes of a blocking playlist reload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reload {
    /// The playlist can be sent.
    Ready,
    /// What it asks for is still to come.
    Wait,
    /// It asks for what is too far ahead.
    TooFar,
}

impl Rendition {
    /// The last segment's media sequence number, and that segment.
    fn last(&self) -> Option<(u64, &Entry)> {
        self.entries.back().map(|entry| (self.first_sequence + self.entries.len() as u64 - 1, entry))
    }
}

fn parts(entry: &Entry) -> impl Iterator<Item = String> {
    entry.chunks.iter().map(|chunk| {
        let seconds = entry.track.timescale.duration_of(chunk.end - chunk.time).as_secs_f64();
        let independent = if chunk.is_independent { ",INDEPENDENT=YES" } else { "" };
        format!("#EXT-X-PART:DURATION={seconds:.5},URI=\"{}\"{independent}\n", entry.track.part_path(chunk.time))
    })
}

impl Presentation {
    /// Answers `_HLS_msn` and `_HLS_part`.
    pub fn reload(&self, track: &str, segment: u64, part: Option<u64>) -> Reload {
        let rendition = self.renditions.iter().find(|rendition| rendition.name == track).filter(|_| !self.ended);
        let Some((last, entry)) = rendition.and_then(Rendition::last) else { return Reload::Ready };
        let (count, length) = (entry.chunks.len() as u64, entry.period.chunk_duration().unwrap_or(Duration::MAX));
        let most_ahead = (3.0 / length.as_secs_f64().min(1.0)) as u64;
        match part {
            _ if segment < last => Reload::Ready,
            _ if segment > last + 2 => Reload::TooFar,
            None if segment == last && !entry.is_growing => Reload::Ready,
            Some(part) if segment == last && part < count => Reload::Ready,
            Some(part) if segment == last && part - count > most_ahead => Reload::TooFar,
            _ => Reload::Wait,
        }
    }

    /// The preload hint, and where the other renditions are.
    fn edge_of(&self, track: &str) -> impl Iterator<Item = String> {
        self.renditions.iter().filter_map(move |rendition| {
            let (name, (number, entry)) = (rendition.name, rendition.last()?);
            let part = entry.chunks.len().checked_sub(1)?;
            Some(match name == track {
                true => format!(
                    "#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"{}\"\n",
                    entry.track.part_path(entry.time + entry.duration)
                ),
                false => format!("#EXT-X-RENDITION-REPORT:URI=\"{name}.m3u8\",LAST-MSN={number},LAST-PART={part}\n"),
            })
        })
    }

    /// `master.m3u8`, once there is something to play.
    pub fn master_playlist(&self) -> Option<String> {
        let tracks = &self.periods().pop()?.tracks;
        let audio = tracks.iter().find(|track| !track.is_video());
        let mut text = format!("{OPENING}#EXT-X-INDEPENDENT-SEGMENTS\n");
        for track in audio.into_iter().chain(tracks.iter().filter(|track| track.is_video())) {
            let name = track.name();
            text += &match track.shape {
                Shape::Audio { channels } => format!(
                    "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"audio\",NAME=\"main\",DEFAULT=YES,AUTOSELECT=YES,\
                     CHANNELS=\"{channels}\",URI=\"{name}.m3u8\"\n"
                ),
                Shape::Video { width, height, rate, .. } => {
                    let played = || [track].into_iter().chain(audio);
                    let bandwidth: u64 = played().map(|track| u64::from(track.bandwidth)).sum();
                    let codecs = played().map(|track| track.codec.as_str()).collect::<Vec<_>>().join(",");
                    let frames = f64::from(rate.numerator()) / f64::from(rate.denominator());
                    let group = audio.map_or("", |_| ",AUDIO=\"audio\"");
                    format!(
                        "#EXT-X-STREAM-INF:BANDWIDTH={bandwidth},CODECS=\"{codecs}\",RESOLUTION={width}x{height},\
                         FRAME-RATE={frames:.3}{group}\n{name}.m3u8\n"
                    )
                }
            };
        }
        Some(text)
    }

    /// `TRACK.m3u8`, if that track has segments.
    pub fn media_playlist(&self, track: &str) -> Option<String> {
        let rendition = self.renditions.iter().find(|rendition| rendition.name == track)?;
        let mut text = format!(
            "{OPENING}#EXT-X-TARGETDURATION:{}\n#EXT-X-MEDIA-SEQUENCE:{}\n#EXT-X-DISCONTINUITY-SEQUENCE:{}\n",
            self.target_duration().as_secs(),
            rendition.first_sequence,
            rendition.entries.front()?.run - 1,
        );
        if self.window.is_none() {
            text += if self.ended { "#EXT-X-PLAYLIST-TYPE:VOD\n" } else { "#EXT-X-PLAYLIST-TYPE:EVENT\n" };
        }
        let (_, last) = rendition.last()?;
        let part = last.period.chunk_duration().filter(|_| !last.chunks.is_empty() && !self.ended);
        if let Some(part) = part.map(|part| part.as_secs_f64()) {
            let hold_back = 3.0 * part + 0.001;
            text += &format!("#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={hold_back:.5}\n");
            text += &format!("#EXT-X-PART-INF:PART-TARGET={part:.5}\n");
        }
        let mut previous: Option<&Entry> = None;
        for entry in &rendition.entries {
            // One for each run, even those that this track missed, so that all playlists count alike.
            let breaks = previous.map(|previous| entry.run - previous.run);
            text += &"#EXT-X-DISCONTINUITY\n".repeat(breaks.unwrap_or(0) as usize);
            if breaks != Some(0) {
                text += &format!("#EXT-X-MAP:URI=\"{}\"\n", entry.track.header_path());
            }
            let (start, seconds) = (date_time(entry.start()), (entry.end() - entry.start()).as_secs_f64());
            let path = entry.track.segment_path(entry.time);
            text += &format!("#EXT-X-PROGRAM-DATE-TIME:{start}\n");
            text.extend(parts(entry).filter(|_| part.is_some() && entry.start() + self.patience() > last.end()));
            if !entry.is_growing {
                text += &format!("#EXTINF:{seconds:.6},\n{path}\n");
            }
            previous = Some(entry);
        }
        text.extend(self.edge_of(track).filter(|_| part.is_some()));
        if self.ended {
            text += "#EXT-X-ENDLIST\n";
        }
        Some(text)
    }
}
