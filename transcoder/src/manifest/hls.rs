//! HLS playlists (RFC 8216).

use super::{Entry, Presentation, date_time};
use crate::track::Shape;

/// The least that allows EXT-X-MAP in a media playlist.
const OPENING: &str = "#EXTM3U\n#EXT-X-VERSION:6\n";

impl Presentation {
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
            self.longest_segment.as_secs_f64().round().max(1.0),
            rendition.first_sequence,
            rendition.entries.front()?.run - 1,
        );
        if self.window.is_none() {
            text += if self.ended { "#EXT-X-PLAYLIST-TYPE:VOD\n" } else { "#EXT-X-PLAYLIST-TYPE:EVENT\n" };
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
            text += &format!("#EXT-X-PROGRAM-DATE-TIME:{start}\n#EXTINF:{seconds:.6},\n{path}\n");
            previous = Some(entry);
        }
        if self.ended {
            text += "#EXT-X-ENDLIST\n";
        }
        Some(text)
    }
}
