//! HLS playlists (RFC 8216), with the parts and blocking reloads of its second edition.

use std::time::Duration;

use super::date::date_time;
use super::naming::Scheme;
use super::presentation::Presentation;
use super::rendition::{Entry, Listing, Rendition};
use crate::look::{HLG, PQ};
use crate::segment::Chunk;
use crate::timed::Splice;
use crate::track::{Kind, Track};

/// The least that allows EXT-X-MAP in a media playlist.
const OPENING: &str = "#EXTM3U\n#EXT-X-VERSION:6\n";

const DATED_WINDOW: Duration = Duration::from_secs(300);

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
    /// The last media sequence number, how many parts it has, and its entry.
    fn last(&self) -> Option<(u64, u64, &Entry)> {
        let (
            entry,
            Listing {
                sequence, pieces, ..
            },
        ) = self.listed().next_back()?;
        Some((
            sequence + pieces.len() as u64 - 1,
            pieces.last()?.len() as u64,
            entry,
        ))
    }
}

/// Of text in MP4, HLS takes only IMSC1.
fn has_playlist(track: &Track) -> bool {
    track.is_media() || track.codec.starts_with("stpp")
}

fn part_tag(entry: &Entry, chunk: &Chunk) -> String {
    let (seconds, path) = (
        entry.length(&[*chunk]).as_secs_f64(),
        Scheme::part_path(&entry.track, chunk.time),
    );
    let mark = if chunk.is_independent {
        ",INDEPENDENT=YES"
    } else if chunk.size == 0 {
        ",GAP=YES"
    } else {
        ""
    };
    format!("#EXT-X-PART:DURATION={seconds:.5},URI=\"{path}\"{mark}\n")
}

impl Presentation {
    /// Answers `_HLS_msn` and `_HLS_part`.
    pub fn reload(&self, track: &str, segment: u64, part: Option<u64>) -> Reload {
        let last = self
            .rendition(track)
            .filter(|_| !self.ended)
            .and_then(Rendition::last);
        let Some((last, count, entry)) = last else {
            return Reload::Ready;
        };
        let most_ahead = (3.0 / self.part().map_or(1.0, |part| part.as_secs_f64().min(1.0))) as u64;
        match part {
            _ if segment < last => Reload::Ready,
            _ if segment > last + 2 => Reload::TooFar,
            None if segment == last && !entry.is_growing() => Reload::Ready,
            Some(part) if segment == last && part < count => Reload::Ready,
            Some(part) if segment == last && part - count > most_ahead => Reload::TooFar,
            _ => Reload::Wait,
        }
    }

    /// The preload hint, and where the other renditions are.
    fn edge_of(&self, track: &str) -> impl Iterator<Item = String> {
        self.renditions.iter().filter_map(move |rendition| {
            let (name, (number, count, entry)) = (&rendition.name, rendition.last()?);
            let part = count.checked_sub(1).filter(|_| entry.track.is_media())?;
            Some(match name == track {
                true => {
                    let path = Scheme::part_path(&entry.track, entry.outline.time + entry.outline.duration);
                    format!("#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"{path}\"\n")
                }
                false => format!("#EXT-X-RENDITION-REPORT:URI=\"{name}.m3u8\",LAST-MSN={number},LAST-PART={part}\n"),
            })
        })
    }

    /// `master.m3u8`, once there is something to play.
    pub(super) fn master_playlist(&self) -> Option<String> {
        let tracks = &self.periods[self.playable().pop()?].tracks;
        let of_kind = |kind| {
            tracks
                .iter()
                .filter(move |track| track.kind == kind && has_playlist(track))
        };
        let (lead, mut text, base) = (tracks[0].kind, OPENING.to_owned(), &self.naming.base);
        let (mut groups, mut codecs, mut beside) = (String::new(), Vec::new(), 0);
        for (kind, tag, id) in [
            (Kind::Audio, "AUDIO", "audio"),
            (Kind::Text, "SUBTITLES", "text"),
        ] {
            for (at, track) in of_kind(kind).filter(|_| kind != lead).enumerate() {
                let Track {
                    name,
                    language,
                    role,
                    channels,
                    ..
                } = &**track;
                let default = if at == 0 && kind == Kind::Audio {
                    "YES"
                } else {
                    "NO"
                };
                text += &format!(
                    "#EXT-X-MEDIA:TYPE={tag},GROUP-ID=\"{id}\",NAME=\"{name}\",DEFAULT={default},AUTOSELECT=YES,"
                );
                text.extend(
                    language
                        .iter()
                        .map(|language| format!("LANGUAGE=\"{language}\",")),
                );
                if role.as_deref() == Some("description") {
                    text += "CHARACTERISTICS=\"public.accessibility.describes-video\",";
                }
                text.extend((*channels > 0).then(|| format!("CHANNELS=\"{channels}\",")));
                text += &format!("URI=\"{base}{name}.m3u8\"\n");
                groups.extend((at == 0).then(|| format!(",{tag}=\"{id}\"")));
                codecs.extend((!codecs.contains(&&track.codec)).then_some(&track.codec));
                beside = beside.max(self.bandwidth(track));
            }
        }
        for track in of_kind(lead) {
            let codecs = String::from_iter(codecs.iter().map(|codec| format!(",{codec}")));
            text += &format!(
                "#EXT-X-STREAM-INF:BANDWIDTH={},CODECS=\"{}{codecs}\"",
                self.bandwidth(track) + beside,
                track.codec
            );
            text.extend(
                (lead == Kind::Video)
                    .then(|| format!(",RESOLUTION={}x{}", track.width, track.height)),
            );
            let frames = track
                .frame_rate()
                .map(|rate| f64::from(rate.numerator()) / f64::from(rate.denominator()));
            text.extend(frames.map(|frames| format!(",FRAME-RATE={frames:.3}")));
            text += match track.look.signal.colour.transfer {
                Some(PQ) => ",VIDEO-RANGE=PQ",
                Some(HLG) => ",VIDEO-RANGE=HLG",
                _ => "",
            };
            text += &format!("{groups}\n{base}{}.m3u8\n", track.name);
        }
        Some(text)
    }

    /// `TRACK.m3u8`, if that track has segments.
    pub(super) fn media_playlist(&self, track: &str) -> Option<String> {
        let rendition = self.rendition(track)?;
        let (
            first,
            Listing {
                sequence, breaks, ..
            },
        ) = rendition
            .listed()
            .next()
            .filter(|(first, _)| has_playlist(&first.track))?;
        let target = self.target.as_secs();
        let mut text = format!(
            "{OPENING}#EXT-X-TARGETDURATION:{target}\n#EXT-X-MEDIA-SEQUENCE:{sequence}\n#EXT-X-DISCONTINUITY-SEQUENCE:{breaks}\n"
        );
        if self.window.is_none() {
            text += if self.ended {
                "#EXT-X-PLAYLIST-TYPE:VOD\n"
            } else {
                "#EXT-X-PLAYLIST-TYPE:EVENT\n"
            };
        }
        let part = self.part().filter(|_| first.track.is_media());
        if let Some(part) = part.map(|part| part.as_secs_f64()) {
            let hold_back = 3.0 * part + 0.001;
            text += &format!(
                "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={hold_back:.5}\n"
            );
            text += &format!("#EXT-X-PART-INF:PART-TARGET={part:.5}\n");
        }
        let end = rendition.last()?.2.span().end;
        for Splice {
            id,
            start,
            duration,
            section,
        } in &self.splices
        {
            let (start, section) = (
                date_time(*start, 0),
                String::from_iter(section.iter().map(|byte| format!("{byte:02X}"))),
            );
            let duration = if duration.is_zero() {
                String::new()
            } else {
                format!("PLANNED-DURATION={:.3},", duration.as_secs_f64())
            };
            text += &format!(
                "#EXT-X-DATERANGE:ID=\"splice-{id}\",START-DATE=\"{start}\",{duration}SCTE35-OUT=0x{section}\n"
            );
        }
        let mut previous: Option<(u64, String)> = None;
        for (entry, listing) in rendition.listed() {
            let header = self
                .naming
                .scheme
                .header_path(&self.periods[self.period_of(entry)], &entry.track);
            let before = previous.replace((listing.breaks, header.clone()));
            text += &"#EXT-X-DISCONTINUITY\n".repeat(
                before
                    .as_ref()
                    .map_or(0, |(breaks, _)| listing.breaks - breaks) as usize,
            );
            if before != previous {
                text += &format!("#EXT-X-MAP:URI=\"{}{header}\"\n", self.naming.base);
            }
            // A day's playlist is long enough without a date for each segment.
            if before != previous || self.window.is_some_and(|window| window <= DATED_WINDOW) {
                text += &format!(
                    "#EXT-X-PROGRAM-DATE-TIME:{}\n",
                    date_time(entry.span().start, 0)
                );
            }
            let has_parts = part.is_some() && entry.span().start + 3 * self.target > end;
            self.write_pieces(&mut text, entry, listing, has_parts);
        }
        text.extend(self.edge_of(track).filter(|_| part.is_some()));
        if self.ended {
            text += "#EXT-X-ENDLIST\n";
        }
        let may_have_gaps = self.naming.scheme == Scheme::Received || text.contains("-GAP");
        Some(if may_have_gaps {
            text.replacen("VERSION:6", "VERSION:8", 1)
        } else {
            text
        })
    }

    fn write_pieces(&self, text: &mut String, entry: &Entry, listing: &Listing, has_parts: bool) {
        let (path, mut offset) = (self.path_of(entry, listing.named_time), 0);
        for piece in &listing.pieces {
            let chunks = &entry.outline.chunks[piece.clone()];
            text.extend(
                chunks
                    .iter()
                    .filter(|_| has_parts)
                    .map(|chunk| part_tag(entry, chunk)),
            );
            if entry.is_growing() && piece.end == entry.outline.chunks.len() {
                return;
            }
            let (length, size): (Duration, usize) = (
                entry.length(chunks),
                chunks.iter().map(|chunk| chunk.size).sum(),
            );
            *text += &format!("#EXTINF:{:.6},\n", length.as_secs_f64());
            if size == 0 {
                *text += "#EXT-X-GAP\n";
            } else if listing.pieces.len() > 1 {
                *text += &format!("#EXT-X-BYTERANGE:{size}@{offset}\n");
            }
            *text += &format!("{}{path}\n", self.naming.base);
            offset += size;
        }
    }
}
