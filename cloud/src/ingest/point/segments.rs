//! Takes segments: finds their tracks, tells new ones from duplicates, and expires old ones.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_transcoder::{Outline, Scheme, Segment, Track};
use tracing::warn;

use super::state::PublishingPoint;
use crate::ingest::folder::JournalEntry;
use crate::ingest::multiplex::Multiplex;
use crate::ingest::object_path::ObjectPath;
use crate::ingest::refusal::Refusal;

/// A segment this far ahead of both the clock and the other segments would leave them all outside
/// the window.
const LONGEST_LEAP: Duration = Duration::from_secs(600);
/// A sender that keeps to its new time for this long is followed.
const FOLLOW_LEAP_AFTER: Duration = Duration::from_secs(60);

/// What became of a segment.
pub(in crate::ingest) enum SegmentOutcome {
    Stored,
    Duplicate,
    /// Its time cannot be right. It is stored, but not listed.
    Stray,
    /// It is short and ends its track, but a second sender may yet bring the whole of it. It is to
    /// be listed after `delay`.
    HeldBack {
        segment: Box<Segment>,
        delay: Duration,
    },
}

impl PublishingPoint {
    /// Takes boxes that came without a header before them. Returns what became of each track's
    /// segment.
    pub(in crate::ingest) fn add_fragments(
        &mut self,
        object: &ObjectPath,
        data: Bytes,
        now: SystemTime,
    ) -> Result<Vec<SegmentOutcome>, Refusal> {
        let Some(first_track) = self.track_of_segment(object)? else {
            self.add_file(object, &data, now)?;
            return Ok(Vec::new());
        };
        let Multiplex {
            mut demuxer,
            tracks,
        } = self.multiplex_of(&first_track)?;
        let chunks = demuxer.split(&data)?;
        let sent_path = if object.is_stream() {
            None
        } else {
            Some(object.path.as_str())
        };
        let is_already_cmaf = chunks == [(0, data.clone())];
        if is_already_cmaf {
            let outcome = self.add_segment(&first_track, sent_path, &data, now)?;
            return Ok(vec![outcome]);
        }
        let mut segments = vec![Vec::new(); tracks.len()];
        for (track_index, chunk) in chunks {
            segments[track_index].extend_from_slice(&chunk);
        }
        let mut outcomes = Vec::new();
        for (track, segment) in tracks.iter().zip(segments) {
            if !segment.is_empty() {
                outcomes.push(self.add_segment(track, None, &segment, now)?);
            }
        }
        // The sender's own manifests name the object as it came.
        if let Some(path) = sent_path {
            self.folder.write(path, &data)?;
        }
        Ok(outcomes)
    }

    /// Returns `None` if the segment is to be stored unread, as Interface-2 allows.
    fn track_of_segment(&self, object: &ObjectPath) -> Result<Option<Arc<Track>>, Refusal> {
        let header_in_mpd = self.templates.header_of(object);
        let name = if let Some(header) = header_in_mpd {
            header.track_name_as_header()
        } else if let Some(name) = self.tracks_by_header_path.get(&object.path) {
            name.clone()
        } else if object.is_stream() {
            self.track_name_at(object)
        } else {
            object.track_name_as_segment()
        };
        let needs_header =
            header_in_mpd.is_some() || object.is_stream() || object.extension().starts_with("cmf");
        match self.track(&name) {
            Ok(track) => Ok(Some(track)),
            Err(refusal) if needs_header => Err(refusal),
            Err(_) => Ok(None),
        }
    }

    /// `sent_path` is where the segment was sent, if it has a path of its own.
    pub(in crate::ingest) fn add_segment(
        &mut self,
        track: &Arc<Track>,
        sent_path: Option<&str>,
        data: &[u8],
        now: SystemTime,
    ) -> Result<SegmentOutcome, Refusal> {
        let outline = track.outline(data)?;
        let span = track.span(&outline);
        if !outline.is_filler && self.is_restart(track, &span, data) {
            self.start_session_with_headers()?;
        }
        let path = match sent_path {
            Some(path) => path.to_owned(),
            None => Scheme::Received.segment_path(track, &outline),
        };
        if let Some(lead) = self.lead_if_stray(&span, now) {
            warn!(
                "ingest {}: {path} is not listed, since it is {} s ahead of the clock",
                self.name,
                lead.as_secs()
            );
            self.folder.write(&path, data)?;
            return Ok(SegmentOutcome::Stray);
        }
        self.last_heard = now;
        if self.index.wants(track, &outline) {
            self.folder.write(&path, data)?;
            return self.index_segment(track, outline, path, now);
        }
        // The sender's own manifests may name a duplicate.
        if sent_path.is_some() && self.may_write_duplicate(track, &outline, &path) {
            self.folder.write(&path, data)?;
        }
        self.note_duplicate(track, &outline, now)?;
        Ok(SegmentOutcome::Duplicate)
    }

    /// How far a segment is ahead of the clock, if that is too far for it to be listed.
    fn lead_if_stray(&self, span: &Range<Duration>, now: SystemTime) -> Option<Duration> {
        let clock = now
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let latest_start = self.index.live_edge().max(clock) + LONGEST_LEAP;
        if span.start > latest_start && now < self.last_heard + FOLLOW_LEAP_AFTER {
            Some(span.start - clock)
        } else {
            None
        }
    }

    /// An object that is sent again replaces the old one (7.1.3), but not if it has less in it.
    fn may_write_duplicate(&self, track: &Track, outline: &Outline, path: &str) -> bool {
        let span = track.span(outline);
        match self.index.segment_at(&track.name, &span) {
            Some(stored) if stored.path == path => stored.end <= span.end && !outline.is_filler,
            _ => true,
        }
    }

    fn note_duplicate(
        &mut self,
        track: &Track,
        outline: &Outline,
        now: SystemTime,
    ) -> Result<(), Refusal> {
        let span = track.span(outline);
        let stored = self.index.segment_at(&track.name, &span);
        // A segment that was sent while it grew is sent again to say that it was the last.
        let is_resent_as_last = outline.is_last
            && stored.is_some_and(|stored| stored.end == span.end && !stored.is_last);
        if is_resent_as_last && !self.has_second_sender(now) {
            return self.end_track(&track.name, now);
        }
        self.last_duplicate = now;
        Ok(())
    }

    /// Journals and lists a segment that has been written to `path`.
    fn index_segment(
        &mut self,
        track: &Arc<Track>,
        mut outline: Outline,
        path: String,
        now: SystemTime,
    ) -> Result<SegmentOutcome, Refusal> {
        outline.trail = self.trail.measure(track.span(&outline).end, now);
        self.record_header(track)?;
        self.folder.append_to_journal(&JournalEntry::Segment {
            track: track.name.clone(),
            path: path.clone(),
            outline: outline.clone(),
        })?;
        let segment = self.index.add(track, outline, path);
        self.expire_segments();
        if segment.outline.is_last && self.has_second_sender(now) {
            let delay = segment.period.timing.segment * 3 / 2;
            let segment = Box::new(segment);
            return Ok(SegmentOutcome::HeldBack { segment, delay });
        }
        self.list(&segment);
        if self.is_static {
            self.end_track(&track.name, now)?;
        }
        Ok(SegmentOutcome::Stored)
    }

    fn expire_segments(&mut self) {
        let keep = self.settings.keep;
        if keep.is_zero() {
            return;
        }
        let Some(oldest_kept) = self.index.live_edge().checked_sub(keep) else {
            return;
        };
        self.presentation.drop_until(oldest_kept);
        for path in self.index.expire(oldest_kept) {
            let _ = self.folder.remove(&path);
        }
    }
}
