//! The receiving entity of DASH-IF ingest, at `/ingest/NAME/…`.

mod folder;
mod fuzz;
mod index;
mod names;
mod point;
mod splitter;
mod templates;
mod upload;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use axum::http::{Method, StatusCode};
use mxf_transcoder::CmafError;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::Error;
use crate::log::{Throttle, printable};
use crate::metrics::IngestMetrics;
use crate::names::is_name;
use crate::settings::IngestSettings;
use folder::Folder;
pub use fuzz::fuzz;
use names::Place;
use point::Point;
use prometheus::Registry;
use std::path::PathBuf;
use std::time::SystemTime;
use upload::Upload;

const MOST_POINTS: usize = 256;
/// For all requests together.
const MEMORY_MIB: usize = 1024;

type Shared = Arc<tokio::sync::Mutex<Point>>;

/// Why a request is refused.
#[derive(Debug)]
pub struct Refusal {
    /// The status to answer with (DASH-IF ingest, 5.3).
    pub status: StatusCode,
    /// The reason, for the sender and for the log.
    pub cause: String,
}

/// Where a received object is stored, if it has been received.
#[derive(Clone, Debug)]
pub struct ReceivedFile {
    /// The file, which may not exist.
    pub path: PathBuf,
    /// The type to serve it with.
    pub media_type: &'static str,
    /// Whether it will always have these bytes, and so may be cached.
    pub is_fixed: bool,
}

impl Refusal {
    fn new(status: StatusCode, cause: impl Into<String>) -> Refusal {
        Refusal { status, cause: cause.into() }
    }

    fn bad(cause: impl Into<String>) -> Refusal {
        Refusal::new(StatusCode::BAD_REQUEST, cause)
    }

    fn no_header(track: &str) -> Refusal {
        Refusal::new(StatusCode::PRECONDITION_FAILED, format!("no header has come for the track {track}"))
    }
}

impl From<CmafError> for Refusal {
    fn from(error: CmafError) -> Refusal {
        let is_unsupported = matches!(error, CmafError::Unsupported(_));
        Refusal::new(
            if is_unsupported { StatusCode::UNSUPPORTED_MEDIA_TYPE } else { StatusCode::BAD_REQUEST },
            error.to_string(),
        )
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Refusal {
        let status = match error.kind() {
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StatusCode::INSUFFICIENT_STORAGE,
            ErrorKind::NotADirectory | ErrorKind::IsADirectory | ErrorKind::AlreadyExists => StatusCode::FORBIDDEN,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Refusal::new(status, error.to_string())
    }
}

/// Stores what senders upload to its publishing points, and makes manifests for it.
pub struct IngestReceiver {
    settings: IngestSettings,
    points: Mutex<BTreeMap<String, Shared>>,
    used: Arc<AtomicU64>,
    memory: Arc<Semaphore>,
    metrics: IngestMetrics,
    faults: Mutex<Throttle>,
}

impl IngestReceiver {
    /// Opens the folder and registers the `ingest_*` metrics. What was received before is served again.
    pub fn open(settings: &IngestSettings, registry: &Registry) -> Result<Arc<IngestReceiver>, Error> {
        let settings = settings.clone();
        let metrics = IngestMetrics::register(registry).map_err(|error| Error(error.into()))?;
        let (dir, memory) = (settings.dir.clone(), Arc::new(Semaphore::new(MEMORY_MIB)));
        let (used, faults) = (Arc::new(folder::size_of_all(&dir).into()), Mutex::new(Throttle::new("ingest".into())));
        let ingest = IngestReceiver { settings, points: Mutex::default(), used, memory, metrics, faults };
        let restore = || {
            std::fs::create_dir_all(&dir).and_then(|()| tempfile::tempfile_in(&dir))?;
            let names = std::fs::read_dir(&dir)?
                .flatten()
                .filter(|entry| entry.path().is_dir())
                .filter_map(|entry| entry.file_name().into_string().ok());
            names.filter(|name| is_name(name)).take(MOST_POINTS).try_for_each(|name| ingest.open_point(&name).map(drop))
        };
        restore().with_context(|| format!("cannot receive into {}", dir.display())).map_err(Error)?;
        Ok(Arc::new(ingest))
    }

    fn open_point(&self, name: &str) -> io::Result<Shared> {
        let mut points = self.points.lock();
        if let Some(point) = points.get(name) {
            return Ok(point.clone());
        }
        let folder = Folder { path: self.settings.dir.join(name), used: self.used.clone() };
        let point = Arc::new(tokio::sync::Mutex::new(Point::open(name, folder, &self.settings)?));
        Ok(points.entry(name.into()).or_insert(point).clone())
    }

    fn point(&self, name: &str) -> Option<Shared> {
        self.points.lock().get(name).cloned()
    }

    /// Whether `name` is a publishing point that has been sent something.
    pub fn has_point(&self, name: &str) -> bool {
        self.points.lock().contains_key(name)
    }

    /// Where the object at `path` would be stored. If no file is there, try [`Self::manifest`].
    /// Returns `None` if there is no such publishing point, or if nothing can have that path.
    pub async fn locate(&self, name: &str, path: &str) -> Option<ReceivedFile> {
        let point = self.point(name)?;
        let place = Place::parse(path)?;
        let (media_type, _) = place.kind()?;
        let (path, is_fixed) = point.lock().await.locate(&place);
        Some(ReceivedFile { path, media_type, is_fixed })
    }

    /// The receiver's own manifest at `path`. Players set their clocks by `time_url`.
    pub async fn manifest(&self, name: &str, path: &str, time_url: Option<&str>) -> Option<String> {
        let point = self.point(name)?;
        point.lock().await.presentation.manifest(path, SystemTime::now(), time_url)
    }

    /// The names of the publishing points, in order.
    pub fn names(&self) -> Vec<String> {
        self.points.lock().keys().cloned().collect()
    }

    /// Answers a request for `path` under the publishing point `name`.
    pub async fn take(self: &Arc<Self>, name: &str, path: &str, request: Request) -> Result<(), Refusal> {
        let outcome = self.try_to_take(name, path, request).await;
        if let Err(Refusal { status, cause }) = &outcome {
            self.metrics.refusals.with_label_values(&[status.as_str()]).inc();
            self.faults
                .lock()
                .warn("refusal", printable(&format!("{name:.64}/{path:.200} is refused with {status}: {cause}")));
        }
        outcome
    }

    async fn try_to_take(self: &Arc<Self>, name: &str, path: &str, request: Request) -> Result<(), Refusal> {
        let refuse = |status, cause: &str| Refusal::new(status, cause);
        let (names, has_room) =
            (&self.settings.names, self.point(name).is_some() || self.points.lock().len() < MOST_POINTS);
        if !is_name(name) || !has_room || !(names.is_empty() || names.iter().any(|own| own == name)) {
            return Err(refuse(StatusCode::NOT_FOUND, "there is no such publishing point"));
        }
        let place = Place::parse(path).ok_or_else(|| refuse(StatusCode::FORBIDDEN, "that path is not allowed"))?;
        if request.method() == Method::DELETE {
            let mut point = self
                .point(name)
                .ok_or_else(|| refuse(StatusCode::NOT_FOUND, "nothing is stored there"))?
                .lock_owned()
                .await;
            return tokio::task::spawn_blocking(move || point.delete(&place)).await.map_err(io::Error::other)?;
        }
        // An empty request tests the publishing point (6.2, item 1).
        if request.body().is_end_stream() || request.headers().get(CONTENT_LENGTH).is_some_and(|length| length == "0") {
            return Ok(());
        }
        let (_, has_boxes) =
            place.kind().ok_or_else(|| refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, "that extension is not taken"))?;
        let is_gzipped = match request
            .headers()
            .get(CONTENT_ENCODING)
            .map(|coding| coding.as_bytes().to_ascii_lowercase())
            .as_deref()
        {
            None | Some(b"identity") => false,
            Some(b"gzip" | b"x-gzip") => true,
            Some(_) => {
                return Err(refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the only encoding taken is gzip"));
            }
        };
        let upload = Upload::new(self.clone(), name.into(), self.open_point(name)?, place, has_boxes);
        upload.receive(request.into_body(), is_gzipped).await
    }

    fn largest_object(&self) -> u64 {
        u64::from(self.settings.max_object_mib) << 20
    }

    fn too_large(&self, size: u64) -> Refusal {
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, format!("{size} bytes are more than ingest.max_object_mib allows"))
    }

    /// Checks that a request may hold `bytes` and store them, and adds to its `share` of the memory.
    fn make_room(&self, bytes: u64, share: &mut Option<OwnedSemaphorePermit>) -> Result<(), Refusal> {
        if bytes > self.largest_object() {
            return Err(self.too_large(bytes));
        }
        if self.used.load(Ordering::Relaxed) + bytes > u64::from(self.settings.max_mib) << 20 {
            return Err(Refusal::new(
                StatusCode::INSUFFICIENT_STORAGE,
                "the folder holds all that ingest.max_mib allows",
            ));
        }
        let lacking =
            ((bytes >> 20) as usize).saturating_sub(share.as_ref().map_or(0, OwnedSemaphorePermit::num_permits));
        let more = self.memory.clone().try_acquire_many_owned(lacking as u32);
        let mut more =
            more.map_err(|_| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "too much is being sent at once"))?;
        share.take().into_iter().for_each(|held| more.merge(held));
        *share = Some(more);
        Ok(())
    }
}
