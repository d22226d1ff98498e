//! One request to `/ingest/NAME/…`: a header, a segment, a manifest, or a whole stream (DASH-IF ingest, 5.3 and 6.2).

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::http::StatusCode;
use bytes::Bytes;
use flate2::write::GzDecoder;
use futures_util::StreamExt;
use mxf_transcoder::{Demuxer, Track};
use tokio::sync::OwnedSemaphorePermit;

use super::names::Place;
use super::point::{Multiplex, NEW_SESSION_AFTER, Outcome, Point};
use super::splitter::{Piece, Splitter};
use super::{IngestReceiver, Refusal, Shared};

const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// So much gzip grows to four megabytes at most.
const GZIP_STEP: usize = 4096;
/// Where nothing says where segments start, it is at the first key frame after this long.
const SHORTEST_SEGMENT: Duration = Duration::from_millis(900);

pub(super) struct Upload {
    ingest: Arc<IngestReceiver>,
    name: String,
    point: Shared,
    place: Place,
    /// `None` for what is not made of boxes.
    splitter: Option<Splitter>,
    /// For the header that this request began with. What follows that is a stream, and not one segment.
    demuxer: Option<Demuxer>,
    /// One for each of the stream's tracks.
    segments: Vec<OpenSegment>,
    /// Whether the stream has brought any segment.
    has_streamed: bool,
    /// Whether the sender marks where segments start.
    has_marks: bool,
    /// What is in hand of a request that is no stream.
    object: Vec<u8>,
    /// Its share of the memory, in MiB.
    share: Option<OwnedSemaphorePermit>,
}

/// The chunks that have come of a track's current segment.
struct OpenSegment {
    track: Arc<Track>,
    start: Option<Duration>,
    bytes: Vec<u8>,
}

/// GStreamer, and FFmpeg with `skip_trailer`, end a stream without an `mfra`.
async fn end_unless_continued(point: Shared, place: Place) {
    let Some(end) = point.lock().await.end_of_own_time(&place) else {
        return;
    };
    tokio::time::sleep(NEW_SESSION_AFTER).await;
    let mut point = point.lock_owned().await;
    if point.end_of_own_time(&place) == Some(end) {
        drop(tokio::task::spawn_blocking(move || point.end_tracks_at(&place, SystemTime::now())).await);
    }
}

impl Upload {
    pub(super) fn new(
        ingest: Arc<IngestReceiver>,
        name: String,
        point: Shared,
        place: Place,
        has_boxes: bool,
    ) -> Upload {
        let splitter = has_boxes.then(Splitter::default);
        Upload {
            ingest,
            name,
            point,
            place,
            splitter,
            demuxer: None,
            segments: Vec::new(),
            has_streamed: false,
            has_marks: false,
            object: Vec::new(),
            share: None,
        }
    }

    pub(super) async fn receive(mut self, body: Body, is_gzipped: bool) -> Result<(), Refusal> {
        let read = self.read(body, is_gzipped).await;
        // Of a stream that breaks off, the whole chunks are good.
        let finished = if read.is_ok() || self.demuxer.is_some() { self.finish_all().await } else { Ok(()) };
        read.and(finished)?;
        if self.has_streamed {
            tokio::spawn(end_unless_continued(self.point, self.place));
        }
        Ok(())
    }

    async fn read(&mut self, body: Body, is_gzipped: bool) -> Result<(), Refusal> {
        let (mut body, mut gzip) = (body.into_data_stream(), is_gzipped.then(|| GzDecoder::new(Vec::new())));
        let not_gzip = |error| Refusal::bad(format!("the body is not gzip: {error}"));
        while let Some(bytes) = tokio::time::timeout(LONGEST_SILENCE, body.next())
            .await
            .map_err(|_| Refusal::bad("the body has stalled"))?
        {
            let bytes = bytes.map_err(|_| Refusal::bad("the body was cut short"))?;
            let Some(gzip) = &mut gzip else {
                self.take(&bytes).await?;
                continue;
            };
            for step in bytes.chunks(GZIP_STEP) {
                gzip.write_all(step).and_then(|()| gzip.flush()).map_err(not_gzip)?;
                self.take(&std::mem::take(gzip.get_mut())).await?;
            }
        }
        self.take(&gzip.map(GzDecoder::finish).transpose().map_err(not_gzip)?.unwrap_or_default()).await?;
        self.splitter
            .as_ref()
            .is_none_or(Splitter::is_at_rest)
            .then_some(())
            .ok_or_else(|| Refusal::bad("the body ends inside a header or a fragment"))
    }

    async fn take(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        let in_segments: usize = self.segments.iter().map(|segment| segment.bytes.len()).sum();
        let held = in_segments + self.object.len() + self.splitter.as_ref().map_or(0, Splitter::held) + bytes.len();
        self.ingest.make_room(held as u64, &mut self.share)?;
        self.ingest.metrics.bytes.with_label_values(&[&self.name]).inc_by(bytes.len() as u64);
        match &mut self.splitter {
            Some(splitter) => splitter.extend(bytes),
            None => self.object.extend_from_slice(bytes),
        }
        let most = self.ingest.largest_object();
        while let Some(piece) = self.splitter.as_mut().map(|splitter| splitter.next(most)).transpose()?.flatten() {
            match piece.map_err(|size| self.ingest.too_large(size))? {
                Piece::Header(header) => {
                    self.finish_all().await?;
                    let place = self.place.clone();
                    let Multiplex { demuxer, tracks } =
                        self.with(move |point, now| point.add_header(&place, header, now)).await?;
                    let open = |track| OpenSegment { track, start: None, bytes: Vec::new() };
                    self.segments = tracks.into_iter().map(open).collect();
                    self.demuxer = Some(demuxer);
                }
                Piece::Chunk(chunk, mark) => self.take_chunk(chunk, mark).await?,
                Piece::End => {
                    self.finish_all().await?;
                    let place = self.place.clone();
                    self.with(move |point, now| point.end_tracks_at(&place, now)).await?;
                }
            }
        }
        Ok(())
    }

    async fn take_chunk(&mut self, chunk: Bytes, mark: Option<bool>) -> Result<(), Refusal> {
        self.has_marks |= mark.is_some();
        if mark == Some(true) && (self.demuxer.is_some() || self.place.is_stream()) {
            self.finish_all().await?;
        }
        let Some(demuxer) = &mut self.demuxer else {
            self.object.extend_from_slice(&chunk);
            return Ok(());
        };
        for (at, chunk) in demuxer.split(&chunk)? {
            let OpenSegment { track, start, .. } = &self.segments[at];
            let outline = track.outline(&chunk)?;
            let time = track.span(&outline).start;
            let is_due =
                outline.is_independent() && start.is_some_and(|start| time.abs_diff(start) >= SHORTEST_SEGMENT);
            if is_due && !self.has_marks {
                self.finish_segment(at).await?;
            }
            self.segments[at].start.get_or_insert(time);
            self.segments[at].bytes.extend_from_slice(&chunk);
        }
        Ok(())
    }

    async fn finish_all(&mut self) -> Result<(), Refusal> {
        for at in 0..self.segments.len() {
            self.finish_segment(at).await?;
        }
        let object = Bytes::from(std::mem::take(&mut self.object));
        let place = self.place.clone();
        if object.is_empty() {
            return Ok(());
        }
        if self.splitter.is_none() {
            return self.with(move |point, now| point.add_file(&place, &object, now)).await;
        }
        for outcome in self.with(move |point, now| point.add_fragments(&place, object, now)).await? {
            self.follow_up(outcome);
        }
        Ok(())
    }

    async fn finish_segment(&mut self, at: usize) -> Result<(), Refusal> {
        let segment = &mut self.segments[at];
        if segment.start.take().is_none() {
            return Ok(());
        }
        let track = segment.track.clone();
        let bytes = std::mem::take(&mut segment.bytes);
        let outcome = self.with(move |point, now| point.add_segment(&track, None, &bytes, now)).await?;
        self.has_streamed = true;
        self.follow_up(outcome);
        Ok(())
    }

    /// Counts a segment, and lists it later if it is held back.
    fn follow_up(&self, outcome: Outcome) {
        let result = match outcome {
            Outcome::Duplicate => "duplicate",
            Outcome::Stray => "stray",
            Outcome::Stored | Outcome::Held(..) => "stored",
        };
        self.ingest.metrics.segments.with_label_values(&[&self.name, result]).inc();
        if let Outcome::Held(segment, patience) = outcome {
            let point = self.point.clone();
            tokio::spawn(async move {
                tokio::time::sleep(patience).await;
                point.lock().await.list(&segment);
            });
        }
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Point, SystemTime) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let mut point = self.point.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || work(&mut point, SystemTime::now())).await;
        done.map_err(|_| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "the receiver failed"))?
    }
}
