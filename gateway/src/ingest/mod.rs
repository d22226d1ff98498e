//! The receiving entity of DASH-IF ingest, at `/ingest/NAME/…`.

mod folder;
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

use crate::config::{Config, Ingest as Settings, is_name};
use crate::log::{Throttle, printable};
use crate::metrics::Metrics;
use folder::Folder;
pub(crate) use names::Place;
use point::Point;
use upload::Upload;

const MOST_POINTS: usize = 256;
/// For all requests together.
const MEMORY_MIB: usize = 1024;

type Shared = Arc<tokio::sync::Mutex<Point>>;

/// The status that the spec gives (5.3), and why.
pub(crate) struct Refusal(pub StatusCode, pub String);

impl Refusal {
    fn bad(cause: impl Into<String>) -> Refusal {
        Refusal(StatusCode::BAD_REQUEST, cause.into())
    }

    fn no_header(track: &str) -> Refusal {
        Refusal(
            StatusCode::PRECONDITION_FAILED,
            format!("no header has come for the track {track}"),
        )
    }
}

impl From<CmafError> for Refusal {
    fn from(error: CmafError) -> Refusal {
        let is_unsupported = matches!(error, CmafError::Unsupported(_));
        Refusal(
            if is_unsupported {
                StatusCode::UNSUPPORTED_MEDIA_TYPE
            } else {
                StatusCode::BAD_REQUEST
            },
            error.to_string(),
        )
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Refusal {
        let status = match error.kind() {
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StatusCode::INSUFFICIENT_STORAGE,
            ErrorKind::NotADirectory | ErrorKind::IsADirectory | ErrorKind::AlreadyExists => {
                StatusCode::FORBIDDEN
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Refusal(status, error.to_string())
    }
}

pub(crate) struct Ingest {
    settings: Settings,
    points: Mutex<BTreeMap<String, Shared>>,
    used: Arc<AtomicU64>,
    memory: Arc<Semaphore>,
    metrics: Arc<Metrics>,
    faults: Mutex<Throttle>,
}

impl Ingest {
    /// `None` unless it is enabled. What was received before is on offer again.
    pub(crate) fn open(config: &Config, metrics: Arc<Metrics>) -> Result<Option<Arc<Ingest>>> {
        let settings = config.ingest.clone();
        if !settings.enabled {
            return Ok(None);
        }
        let (dir, memory) = (settings.dir.clone(), Arc::new(Semaphore::new(MEMORY_MIB)));
        let (used, faults) = (
            Arc::new(folder::size_of_all(&dir).into()),
            Mutex::new(Throttle::new("ingest".into())),
        );
        let ingest = Ingest {
            settings,
            points: Mutex::default(),
            used,
            memory,
            metrics,
            faults,
        };
        let restore = || {
            std::fs::create_dir_all(&dir).and_then(|()| tempfile::tempfile_in(&dir))?;
            let names = std::fs::read_dir(&dir)?
                .flatten()
                .filter(|entry| entry.path().is_dir())
                .filter_map(|entry| entry.file_name().into_string().ok());
            names
                .filter(|name| is_name(name))
                .take(MOST_POINTS)
                .try_for_each(|name| ingest.open_point(&name).map(drop))
        };
        restore().with_context(|| format!("cannot receive into {}", dir.display()))?;
        Ok(Some(Arc::new(ingest)))
    }

    fn open_point(&self, name: &str) -> io::Result<Shared> {
        let mut points = self.points.lock();
        if let Some(point) = points.get(name) {
            return Ok(point.clone());
        }
        let folder = Folder {
            path: self.settings.dir.join(name),
            used: self.used.clone(),
        };
        let point = Arc::new(tokio::sync::Mutex::new(Point::open(
            name,
            folder,
            &self.settings,
        )?));
        Ok(points.entry(name.into()).or_insert(point).clone())
    }

    pub(crate) fn point(&self, name: &str) -> Option<Shared> {
        self.points.lock().get(name).cloned()
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.points.lock().keys().cloned().collect()
    }

    /// Answers a request for `path` under the publishing point `name`.
    pub(crate) async fn take(
        self: &Arc<Self>,
        name: &str,
        path: &str,
        request: Request,
    ) -> Result<(), Refusal> {
        let outcome = self.try_to_take(name, path, request).await;
        if let Err(Refusal(status, cause)) = &outcome {
            self.metrics
                .ingest_refusals
                .with_label_values(&[status.as_str()])
                .inc();
            self.faults.lock().warn(
                "refusal",
                printable(&format!(
                    "{name:.64}/{path:.200} is refused with {status}: {cause}"
                )),
            );
        }
        outcome
    }

    async fn try_to_take(
        self: &Arc<Self>,
        name: &str,
        path: &str,
        request: Request,
    ) -> Result<(), Refusal> {
        let refuse = |status, cause: &str| Refusal(status, cause.into());
        let (names, has_room) = (
            &self.settings.names,
            self.point(name).is_some() || self.points.lock().len() < MOST_POINTS,
        );
        if !is_name(name) || !has_room || !(names.is_empty() || names.iter().any(|own| own == name))
        {
            return Err(refuse(
                StatusCode::NOT_FOUND,
                "there is no such publishing point",
            ));
        }
        let place = Place::parse(path)
            .ok_or_else(|| refuse(StatusCode::FORBIDDEN, "that path is not allowed"))?;
        if request.method() == Method::DELETE {
            let mut point = self
                .point(name)
                .ok_or_else(|| refuse(StatusCode::NOT_FOUND, "nothing is stored there"))?
                .lock_owned()
                .await;
            return tokio::task::spawn_blocking(move || point.delete(&place))
                .await
                .map_err(io::Error::other)?;
        }
        // An empty request tests the publishing point (6.2, item 1).
        if request.body().is_end_stream()
            || request
                .headers()
                .get(CONTENT_LENGTH)
                .is_some_and(|length| length == "0")
        {
            return Ok(());
        }
        let (_, has_boxes) = place.kind().ok_or_else(|| {
            refuse(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "that extension is not taken",
            )
        })?;
        let is_gzipped = match request
            .headers()
            .get(CONTENT_ENCODING)
            .map(|coding| coding.as_bytes().to_ascii_lowercase())
            .as_deref()
        {
            None | Some(b"identity") => false,
            Some(b"gzip" | b"x-gzip") => true,
            Some(_) => {
                return Err(refuse(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    "the only encoding taken is gzip",
                ));
            }
        };
        let upload = Upload::new(
            self.clone(),
            name.into(),
            self.open_point(name)?,
            place,
            has_boxes,
        );
        upload.receive(request.into_body(), is_gzipped).await
    }

    fn largest_object(&self) -> u64 {
        u64::from(self.settings.max_object_mib) << 20
    }

    fn too_large(&self, size: u64) -> Refusal {
        Refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("{size} bytes are more than ingest.max_object_mib allows"),
        )
    }

    /// Checks that a request may hold `bytes` and store them, and adds to its `share` of the memory.
    fn make_room(
        &self,
        bytes: u64,
        share: &mut Option<OwnedSemaphorePermit>,
    ) -> Result<(), Refusal> {
        if bytes > self.largest_object() {
            return Err(self.too_large(bytes));
        }
        if self.used.load(Ordering::Relaxed) + bytes > u64::from(self.settings.max_mib) << 20 {
            return Err(Refusal(
                StatusCode::INSUFFICIENT_STORAGE,
                "the folder holds all that ingest.max_mib allows".into(),
            ));
        }
        let lacking = ((bytes >> 20) as usize)
            .saturating_sub(share.as_ref().map_or(0, OwnedSemaphorePermit::num_permits));
        let more = self.memory.clone().try_acquire_many_owned(lacking as u32);
        let mut more = more.map_err(|_| {
            Refusal(
                StatusCode::SERVICE_UNAVAILABLE,
                "too much is being sent at once".into(),
            )
        })?;
        share.take().into_iter().for_each(|held| more.merge(held));
        *share = Some(more);
        Ok(())
    }
}
