//! One request to `/ingest/NAME/…`: a header, a segment, a manifest, or a whole track (DASH-IF ingest, 5.3 and 6.2).

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::http::StatusCode;
use bytes::Bytes;
use flate2::write::GzDecoder;
use futures_util::StreamExt;
use mxf_transcoder::Track;
use tokio::sync::OwnedSemaphorePermit;

use super::names::Place;
use super::point::{Outcome, Point};
use super::splitter::{Piece, Splitter};
use super::{Ingest, Refusal, Shared};

const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// So much gzip grows to four megabytes at most.
const GZIP_STEP: usize = 4096;
/// Where nothing says where segments start, it is at the first key frame after this long.
const SHORTEST_SEGMENT: Duration = Duration::from_millis(900);

pub(super) struct Upload {
    ingest: Arc<Ingest>,
    name: String,
    point: Shared,
    place: Place,
    /// `None` for what is not made of boxes.
    splitter: Option<Splitter>,
    /// The header that this request began with. What follows it is a track, and not one segment.
    track: Option<Arc<Track>>,
    /// The object in hand, where that starts if it is a segment of a track, and whether the sender marks starts.
    object: Vec<u8>,
    start: Option<Duration>,
    has_marks: bool,
    /// Its share of the memory, in MiB.
    share: Option<OwnedSemaphorePermit>,
}

impl Upload {
    pub(super) fn new(ingest: Arc<Ingest>, name: String, point: Shared, place: Place, has_boxes: bool) -> Upload {
        let splitter = has_boxes.then(Splitter::default);
        Upload {
            ingest,
            name,
            point,
            place,
            splitter,
            track: None,
            object: Vec::new(),
            start: None,
            has_marks: false,
            share: None,
        }
    }

    pub(super) async fn receive(mut self, body: Body, is_gzipped: bool) -> Result<(), Refusal> {
        let read = self.read(body, is_gzipped).await;
        // Of a track that breaks off, the whole chunks are good.
        let finished = if read.is_ok() || self.track.is_some() { self.finish_object().await } else { Ok(()) };
        read.and(finished)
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
        let held = self.object.len() + self.splitter.as_ref().map_or(0, Splitter::held) + bytes.len();
        self.ingest.make_room(held as u64, &mut self.share)?;
        self.ingest.metrics.ingest_bytes.with_label_values(&[&self.name]).inc_by(bytes.len() as u64);
        match &mut self.splitter {
            Some(splitter) => splitter.extend(bytes),
            None => self.object.extend_from_slice(bytes),
        }
        let most = self.ingest.largest_object();
        while let Some(piece) = self.splitter.as_mut().map(|splitter| splitter.next(most)).transpose()?.flatten() {
            match piece.map_err(|size| self.ingest.too_large(size))? {
                Piece::Header(header) => {
                    self.finish_object().await?;
                    let place = self.place.clone();
                    self.track = Some(self.with(move |point, now| point.add_header(&place, header, now)).await?);
                }
                Piece::Chunk(chunk, mark) => self.take_chunk(chunk, mark).await?,
                Piece::End => {
                    self.finish_object().await?;
                    let place = self.place.clone();
                    self.with(move |point, now| point.end_track(&point.name_at(&place), now)).await?;
                }
            }
        }
        Ok(())
    }

    async fn take_chunk(&mut self, chunk: Bytes, mark: Option<bool>) -> Result<(), Refusal> {
        self.has_marks |= mark.is_some();
        if let Some(track) = self.track.clone() {
            let outline = track.outline(&chunk)?;
            let time = track.span(&outline).start;
            let is_due =
                outline.is_independent() && self.start.is_some_and(|start| time.abs_diff(start) >= SHORTEST_SEGMENT);
            if mark.unwrap_or(is_due && !self.has_marks) {
                self.finish_object().await?;
            }
            self.start.get_or_insert(time);
        } else if mark == Some(true) && self.place.is_stream() {
            self.finish_object().await?;
        }
        self.object.extend_from_slice(&chunk);
        Ok(())
    }

    async fn finish_object(&mut self) -> Result<(), Refusal> {
        let (object, place, track) = (std::mem::take(&mut self.object), self.place.clone(), self.track.clone());
        let has_boxes = self.splitter.is_some();
        self.start = None;
        if object.is_empty() {
            return Ok(());
        }
        let store = move |point: &mut Point, now| {
            let own_path = (track.is_none() && !place.is_stream()).then_some(place.path.as_str());
            match if has_boxes && track.is_none() { point.track_of(&place)? } else { track } {
                Some(track) => point.add_segment(&track, own_path, &object, now).map(Some),
                None => point.add_file(&place, &object, now).map(|()| None),
            }
        };
        let Some(outcome) = self.with(store).await? else { return Ok(()) };
        let result = match outcome {
            Outcome::Duplicate => "duplicate",
            Outcome::Stray => "stray",
            Outcome::Stored | Outcome::Held(..) => "stored",
        };
        self.ingest.metrics.ingest_segments.with_label_values(&[&self.name, result]).inc();
        if let Outcome::Held(segment, patience) = outcome {
            let point = self.point.clone();
            tokio::spawn(async move {
                tokio::time::sleep(patience).await;
                point.lock().await.list(&segment);
            });
        }
        Ok(())
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Point, SystemTime) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let mut point = self.point.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || work(&mut point, SystemTime::now())).await;
        done.map_err(|_| Refusal(StatusCode::INTERNAL_SERVER_ERROR, "the receiver failed".into()))?
    }
}
