//! One request to `/ingest/NAME/…`: a header, a segment, a manifest, or a whole stream (DASH-IF
//! ingest, 5.3 and 6.2).

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::{Body, BodyDataStream};
use axum::http::StatusCode;
use bytes::Bytes;
use flate2::write::GzDecoder;
use futures_util::StreamExt;
use mxf_transcoder::{Demuxer, Track};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

use super::multiplex::Multiplex;
use super::object_path::{ObjectKind, ObjectPath};
use super::point::{NEW_SESSION_AFTER, PublishingPoint, SegmentOutcome, SharedPoint};
use super::quota::IngestQuota;
use super::refusal::Refusal;
use super::splitter::{BoxSplitter, Piece, SplitError};
use crate::metrics::IngestMetrics;

const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// This much gzip inflates to four megabytes at most.
const GZIP_STEP: usize = 4096;
/// If the sender does not mark where segments start, one starts at the first key frame after this
/// long.
const SHORTEST_SEGMENT: Duration = Duration::from_millis(900);

pub(super) struct IngestUpload<'a> {
    quota: &'a IngestQuota,
    metrics: &'a IngestMetrics,
    point_name: &'a str,
    point: SharedPoint,
    object: ObjectPath,
    /// `None` for an object that is not made of boxes.
    splitter: Option<BoxSplitter>,
    /// It is set once the request has brought a header. What follows that is a stream, and not one
    /// segment.
    demuxer: Option<Demuxer>,
    /// One for each of the stream's tracks.
    segments: Vec<OpenSegment>,
    /// Whether the stream has brought any segment.
    has_streamed: bool,
    /// Whether the sender marks where segments start.
    has_segment_marks: bool,
    /// What has come so far of a request that is not a stream.
    object_bytes: Vec<u8>,
    /// Its share of the quota's memory.
    memory: Option<OwnedSemaphorePermit>,
}

/// The chunks that have come of a track's current segment.
struct OpenSegment {
    track: Arc<Track>,
    start: Option<Duration>,
    bytes: Vec<u8>,
}

impl OpenSegment {
    fn new(track: Arc<Track>) -> OpenSegment {
        OpenSegment {
            track,
            start: None,
            bytes: Vec::new(),
        }
    }
}

impl<'a> IngestUpload<'a> {
    pub(super) fn new(
        quota: &'a IngestQuota,
        metrics: &'a IngestMetrics,
        point_name: &'a str,
        point: SharedPoint,
        object: ObjectPath,
        kind: ObjectKind,
    ) -> IngestUpload<'a> {
        let splitter = if kind.has_boxes {
            Some(BoxSplitter::default())
        } else {
            None
        };
        IngestUpload {
            quota,
            metrics,
            point_name,
            point,
            object,
            splitter,
            demuxer: None,
            segments: Vec::new(),
            has_streamed: false,
            has_segment_marks: false,
            object_bytes: Vec::new(),
            memory: None,
        }
    }

    pub(super) async fn receive(mut self, body: Body, is_gzipped: bool) -> Result<(), Refusal> {
        if let Err(refusal) = self.read_body(body, is_gzipped).await {
            // The whole chunks of a stream that breaks off are still good.
            if self.demuxer.is_some() {
                let _ = self.store_all().await;
            }
            return Err(refusal);
        }
        self.store_all().await?;
        if self.has_streamed {
            tokio::spawn(end_unless_continued(self.point, self.object));
        }
        Ok(())
    }

    async fn read_body(&mut self, body: Body, is_gzipped: bool) -> Result<(), Refusal> {
        let mut body = body.into_data_stream();
        let last_bytes = if is_gzipped {
            self.read_gzip(&mut body).await?
        } else {
            while let Some(bytes) = next_bytes(&mut body).await? {
                self.take_bytes(&bytes).await?;
            }
            Vec::new()
        };
        self.take_bytes(&last_bytes).await?;
        if let Some(splitter) = &self.splitter
            && !splitter.is_between_pieces()
        {
            return Err(Refusal::bad_request(
                "the body ends inside a header or a fragment",
            ));
        }
        Ok(())
    }

    /// Returns the bytes that the decoder still holds at the end.
    async fn read_gzip(&mut self, body: &mut BodyDataStream) -> Result<Vec<u8>, Refusal> {
        let not_gzip =
            |error: io::Error| Refusal::bad_request(format!("the body is not gzip: {error}"));
        let mut decoder = GzDecoder::new(Vec::new());
        while let Some(bytes) = next_bytes(body).await? {
            for step in bytes.chunks(GZIP_STEP) {
                decoder.write_all(step).map_err(not_gzip)?;
                decoder.flush().map_err(not_gzip)?;
                let inflated = mem::take(decoder.get_mut());
                self.take_bytes(&inflated).await?;
            }
        }
        decoder.finish().map_err(not_gzip)
    }

    fn held_bytes(&self) -> usize {
        let in_segments: usize = self
            .segments
            .iter()
            .map(|segment| segment.bytes.len())
            .sum();
        let in_splitter = self
            .splitter
            .as_ref()
            .map_or(0, BoxSplitter::buffered_bytes);
        in_segments + in_splitter + self.object_bytes.len()
    }

    async fn take_bytes(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        let needed = self.held_bytes() + bytes.len();
        self.quota.reserve(needed as u64, &mut self.memory)?;
        let received = self.metrics.bytes.with_label_values(&[self.point_name]);
        received.inc_by(bytes.len() as u64);
        match &mut self.splitter {
            Some(splitter) => splitter.extend(bytes),
            None => self.object_bytes.extend_from_slice(bytes),
        }
        while let Some(piece) = self.next_piece()? {
            match piece {
                Piece::Header(header) => self.take_header(header).await?,
                Piece::Chunk {
                    bytes,
                    starts_segment,
                } => self.take_chunk(bytes, starts_segment).await?,
                Piece::End => self.take_end().await?,
            }
        }
        Ok(())
    }

    fn next_piece(&mut self) -> Result<Option<Piece>, Refusal> {
        let Some(splitter) = &mut self.splitter else {
            return Ok(None);
        };
        match splitter.next_piece(self.quota.largest_object) {
            Ok(piece) => Ok(piece),
            Err(SplitError::Malformed(error)) => Err(error.into()),
            Err(SplitError::TooLarge(size)) => Err(Refusal::too_large(size)),
        }
    }

    async fn take_header(&mut self, header: Bytes) -> Result<(), Refusal> {
        self.store_all().await?;
        let object = self.object.clone();
        let Multiplex { demuxer, tracks } = self
            .with_point(move |point, now| point.add_header(&object, header, now))
            .await?;
        self.segments = tracks.into_iter().map(OpenSegment::new).collect();
        self.demuxer = Some(demuxer);
        Ok(())
    }

    async fn take_chunk(
        &mut self,
        chunk: Bytes,
        starts_segment: Option<bool>,
    ) -> Result<(), Refusal> {
        self.has_segment_marks |= starts_segment.is_some();
        let is_stream = self.demuxer.is_some() || self.object.is_stream();
        if is_stream && starts_segment == Some(true) {
            self.store_all().await?;
        }
        let Some(demuxer) = &mut self.demuxer else {
            self.object_bytes.extend_from_slice(&chunk);
            return Ok(());
        };
        for (track_index, chunk) in demuxer.split(&chunk)? {
            let OpenSegment { track, start, .. } = &self.segments[track_index];
            let outline = track.outline(&chunk)?;
            let time = track.span(&outline).start;
            let is_long_enough =
                start.is_some_and(|start| time.abs_diff(start) >= SHORTEST_SEGMENT);
            if outline.is_independent() && is_long_enough && !self.has_segment_marks {
                self.store_segment(track_index).await?;
            }
            let segment = &mut self.segments[track_index];
            segment.start.get_or_insert(time);
            segment.bytes.extend_from_slice(&chunk);
        }
        Ok(())
    }

    async fn take_end(&mut self) -> Result<(), Refusal> {
        self.store_all().await?;
        let object = self.object.clone();
        self.with_point(move |point, now| point.end_tracks_at(&object, now))
            .await
    }

    /// Stores each track's open segment, and then whatever came outside a stream.
    async fn store_all(&mut self) -> Result<(), Refusal> {
        for track_index in 0..self.segments.len() {
            self.store_segment(track_index).await?;
        }
        let bytes = Bytes::from(mem::take(&mut self.object_bytes));
        if bytes.is_empty() {
            return Ok(());
        }
        let object = self.object.clone();
        if self.splitter.is_none() {
            return self
                .with_point(move |point, now| point.add_file(&object, &bytes, now))
                .await;
        }
        let outcomes = self
            .with_point(move |point, now| point.add_fragments(&object, bytes, now))
            .await?;
        for outcome in outcomes {
            self.follow_up(outcome);
        }
        Ok(())
    }

    async fn store_segment(&mut self, track_index: usize) -> Result<(), Refusal> {
        let segment = &mut self.segments[track_index];
        if segment.start.is_none() {
            return Ok(());
        }
        segment.start = None;
        let track = segment.track.clone();
        let bytes = mem::take(&mut segment.bytes);
        let outcome = self
            .with_point(move |point, now| point.add_segment(&track, None, &bytes, now))
            .await?;
        self.has_streamed = true;
        self.follow_up(outcome);
        Ok(())
    }

    /// Counts a segment, and lists it later if it is held back.
    fn follow_up(&self, outcome: SegmentOutcome) {
        let result = match outcome {
            SegmentOutcome::Duplicate => "duplicate",
            SegmentOutcome::Stray => "stray",
            SegmentOutcome::Stored | SegmentOutcome::HeldBack { .. } => "stored",
        };
        let labels = [self.point_name, result];
        self.metrics.segments.with_label_values(&labels).inc();
        if let SegmentOutcome::HeldBack { segment, delay } = outcome {
            let point = self.point.clone();
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                point.lock().await.list(&segment);
            });
        }
    }

    /// Locks the publishing point, and runs `work` on a thread that may wait for the disk.
    async fn with_point<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut PublishingPoint, SystemTime) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let mut point = self.point.clone().lock_owned().await;
        match spawn_blocking(move || work(&mut point, SystemTime::now())).await {
            Ok(outcome) => outcome,
            Err(_) => Err(Refusal::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "the receiver failed",
            )),
        }
    }
}

/// Returns `None` at the body's end.
async fn next_bytes(body: &mut BodyDataStream) -> Result<Option<Bytes>, Refusal> {
    match tokio::time::timeout(LONGEST_SILENCE, body.next()).await {
        Ok(Some(Ok(bytes))) => Ok(Some(bytes)),
        Ok(Some(Err(_))) => Err(Refusal::bad_request("the body was cut short")),
        Ok(None) => Ok(None),
        Err(_) => Err(Refusal::bad_request("the body has stalled")),
    }
}

/// GStreamer, and FFmpeg with `skip_trailer`, end a stream without an `mfra`.
async fn end_unless_continued(point: SharedPoint, object: ObjectPath) {
    let Some(end) = point.lock().await.end_of_zero_based_track(&object) else {
        return;
    };
    tokio::time::sleep(NEW_SESSION_AFTER).await;
    let mut point = point.lock_owned().await;
    if point.end_of_zero_based_track(&object) == Some(end) {
        let _ = spawn_blocking(move || point.end_tracks_at(&object, SystemTime::now())).await;
    }
}
