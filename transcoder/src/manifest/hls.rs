//! HLS media playlists (RFC 8216), with the parts and blocking reloads of its second edition.

use std::time::Duration;

use super::date::date_time;
use super::naming::Scheme;
use super::presentation::Presentation;
use super::rendition::{PlaylistPosition, Rendition, SegmentEntry};

use crate::segment::Chunk;
use crate::timed::Splice;
use crate::track::Track;

/// The least that allows EXT-X-MAP in a media playlist.
pub(super) const PREAMBLE: &str = "#EXTM3U\n#EXT-X-VERSION:6\n";

/// In a longer window, only a segment after a discontinuity has a date, to keep the playlist small.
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

/// The end of a media playlist.
struct LastPiece<'a> {
    sequence: u64,
    part_count: u64,
    entry: &'a SegmentEntry,
}

fn last_piece(rendition: &Rendition) -> Option<LastPiece<'_>> {
    let (entry, position) = rendition.listed().next_back()?;
    Some(LastPiece {
        sequence: position.sequence + position.pieces.len() as u64 - 1,
        part_count: position.pieces.last()?.len() as u64,
        entry,
    })
}

/// Of text in MP4, HLS takes only IMSC1.
pub(super) fn has_playlist(track: &Track) -> bool {
    track.is_media() || track.codec.starts_with("stpp")
}

fn part_tag(entry: &SegmentEntry, chunk: &Chunk) -> String {
    let seconds = entry.length(&[*chunk]).as_secs_f64();
    let path = Scheme::part_path(&entry.track, chunk.time);
    let note_cut = if chunk.is_independent {
        ",INDEPENDENT=YES"
    } else if chunk.size == 0 {
        ",GAP=YES"
    } else {
        ""
    };
    format!("#EXT-X-PART:DURATION={seconds:.5},URI=\"{path}\"{note_cut}\n")
}

fn splice_tag(splice: &Splice) -> String {
    let id = splice.id;
    let start = date_time(splice.start, 0);
    let mut tag = format!("#EXT-X-DATERANGE:ID=\"splice-{id}\",START-DATE=\"{start}\",");
    if !splice.duration.is_zero() {
        tag += &format!("PLANNED-DURATION={:.3},", splice.duration.as_secs_f64());
    }
    let section: String = splice
        .section
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect();
    tag + &format!("SCTE35-OUT=0x{section}\n")
}

impl Presentation {
    /// Answers `_HLS_msn` and `_HLS_part`.
    pub fn reload(&self, track: &str, segment: u64, part: Option<u64>) -> Reload {
        if self.ended {
            return Reload::Ready;
        }
        let Some(last) = self.rendition(track).and_then(last_piece) else {
            return Reload::Ready;
        };
        let part_seconds = self.part().map_or(1.0, |part| part.as_secs_f64().min(1.0));
        let max_parts_ahead = (3.0 / part_seconds) as u64;
        let is_last = segment == last.sequence;
        match part {
            _ if segment < last.sequence => Reload::Ready,
            _ if segment > last.sequence + 2 => Reload::TooFar,
            None if is_last && !last.entry.is_growing() => Reload::Ready,
            Some(part) if is_last && part < last.part_count => Reload::Ready,
            Some(part) if is_last && part - last.part_count > max_parts_ahead => Reload::TooFar,
            _ => Reload::Wait,
        }
    }

    /// Writes the preload hint of `track`, and a report of where each other rendition is.
    fn write_live_edge(&self, text: &mut String, track: &str) {
        for rendition in &self.renditions {
            let Some(last) = last_piece(rendition) else {
                continue;
            };
            if last.part_count == 0 || !last.entry.track.is_media() {
                continue;
            }
            let name = &rendition.name;
            if name == track {
                let path = Scheme::part_path(&last.entry.track, last.entry.outline.end());
                *text += &format!("#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"{path}\"\n");
            } else {
                *text += &format!("#EXT-X-RENDITION-REPORT:URI=\"{name}.m3u8\",");
                *text += &format!(
                    "LAST-MSN={},LAST-PART={}\n",
                    last.sequence,
                    last.part_count - 1
                );
            }
        }
    }

    /// `TRACK.m3u8`, if that track has segments.
    pub(super) fn media_playlist(&self, track: &str) -> Option<String> {
        let rendition = self.rendition(track)?;
        let (first, position) = rendition.listed().next()?;
        if !has_playlist(&first.track) {
            return None;
        }
        let part = if first.track.is_media() {
            self.part()
        } else {
            None
        };
        let end = last_piece(rendition)?.entry.span().end;

        let mut text = self.playlist_header(position, part);
        text.extend(self.splices.iter().map(splice_tag));
        let mut previous: Option<(u64, String)> = None;
        for (entry, position) in rendition.listed() {
            let period = &self.periods[self.period_of(entry)];
            let header = self.naming.scheme.header_path(period, &entry.track);
            let mut needs_map = true;
            if let Some((previous_count, previous_header)) = &previous {
                let added = position.discontinuities - previous_count;
                text += &"#EXT-X-DISCONTINUITY\n".repeat(added as usize);
                needs_map = added > 0 || *previous_header != header;
            }
            if needs_map {
                text += &format!("#EXT-X-MAP:URI=\"{}{header}\"\n", self.naming.base);
            }
            let start = entry.span().start;
            if needs_map || self.window.is_some_and(|window| window <= DATED_WINDOW) {
                text += &format!("#EXT-X-PROGRAM-DATE-TIME:{}\n", date_time(start, 0));
            }
            let has_parts = part.is_some() && start + 3 * self.target > end;
            self.write_pieces(&mut text, entry, position, has_parts);
            previous = Some((position.discontinuities, header));
        }
        if part.is_some() {
            self.write_live_edge(&mut text, track);
        }
        if self.ended {
            text += "#EXT-X-ENDLIST\n";
        }
        let may_have_gaps = self.naming.scheme == Scheme::Received || text.contains("-GAP");
        if may_have_gaps {
            text = text.replacen("VERSION:6", "VERSION:8", 1);
        }
        Some(text)
    }

    /// The tags that apply to a whole media playlist, whose first segment is at `first`.
    fn playlist_header(&self, first: &PlaylistPosition, part: Option<Duration>) -> String {
        let mut text = PREAMBLE.to_owned();
        text += &format!("#EXT-X-TARGETDURATION:{}\n", self.target.as_secs());
        text += &format!("#EXT-X-MEDIA-SEQUENCE:{}\n", first.sequence);
        text += &format!("#EXT-X-DISCONTINUITY-SEQUENCE:{}\n", first.discontinuities);
        if self.window.is_none() {
            let playlist_type = if self.ended { "VOD" } else { "EVENT" };
            text += &format!("#EXT-X-PLAYLIST-TYPE:{playlist_type}\n");
        }
        if let Some(part) = part {
            let seconds = part.as_secs_f64();
            let hold_back = 3.0 * seconds + 0.001;
            text += &format!(
                "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={hold_back:.5}\n"
            );
            text += &format!("#EXT-X-PART-INF:PART-TARGET={seconds:.5}\n");
        }
        text
    }

    fn write_pieces(
        &self,
        text: &mut String,
        entry: &SegmentEntry,
        position: &PlaylistPosition,
        has_parts: bool,
    ) {
        let path = self.path_of(entry, position.named_time);
        let mut offset = 0;
        for piece in &position.pieces {
            let chunks = &entry.outline.chunks[piece.clone()];
            if has_parts {
                text.extend(chunks.iter().map(|chunk| part_tag(entry, chunk)));
            }
            if entry.is_growing() && piece.end == entry.outline.chunks.len() {
                return;
            }
            let length = entry.length(chunks);
            let size: usize = chunks.iter().map(|chunk| chunk.size).sum();
            *text += &format!("#EXTINF:{:.6},\n", length.as_secs_f64());
            if size == 0 {
                *text += "#EXT-X-GAP\n";
            } else if position.pieces.len() > 1 {
                *text += &format!("#EXT-X-BYTERANGE:{size}@{offset}\n");
            }
            *text += &format!("{}{path}\n", self.naming.base);
            offset += size;
        }
    }
}
