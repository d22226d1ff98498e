//! The set of publishing points, and the checks that a request passes before its body is read.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use anyhow::Context;
use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use axum::http::{Method, StatusCode};
use parking_lot::Mutex;
use prometheus::Registry;

use super::folder::{self, PointFolder};
use super::object_path::ObjectPath;
use super::point::{PublishingPoint, SharedPoint};
use super::quota::IngestQuota;
use super::refusal::Refusal;
use super::upload::IngestUpload;
use crate::error::Error;
use crate::log::{Throttle, printable};
use crate::metrics::IngestMetrics;
use crate::names::is_name;
use crate::settings::IngestSettings;

const MOST_POINTS: usize = 256;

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

/// Stores what senders upload to its publishing points, and makes manifests for it.
pub struct IngestReceiver {
    settings: IngestSettings,
    points: Mutex<BTreeMap<String, SharedPoint>>,
    quota: IngestQuota,
    metrics: IngestMetrics,
    faults: Mutex<Throttle>,
}

impl IngestReceiver {
    /// Opens the folder and registers the `ingest_*` metrics. What was received before is served
    /// again.
    pub fn open(
        settings: &IngestSettings,
        registry: &Registry,
    ) -> Result<Arc<IngestReceiver>, Error> {
        let metrics = IngestMetrics::register(registry).map_err(|error| Error(error.into()))?;
        let receiver = IngestReceiver {
            settings: settings.clone(),
            points: Mutex::default(),
            quota: IngestQuota::new(settings, folder::total_size(&settings.dir)),
            metrics,
            faults: Mutex::new(Throttle::new("ingest".into())),
        };
        receiver
            .restore_points()
            .with_context(|| format!("cannot receive into {}", settings.dir.display()))
            .map_err(Error)?;
        Ok(Arc::new(receiver))
    }

    fn restore_points(&self) -> io::Result<()> {
        let dir = &self.settings.dir;
        fs::create_dir_all(dir)?;
        // A folder that cannot be written to is to fail the start, and not the first upload.
        tempfile::tempfile_in(dir)?;
        let folders = fs::read_dir(dir)?
            .flatten()
            .filter(|entry| entry.path().is_dir());
        let names = folders.filter_map(|entry| entry.file_name().into_string().ok());
        for name in names.filter(|name| is_name(name)).take(MOST_POINTS) {
            self.open_point(&name)?;
        }
        Ok(())
    }

    fn open_point(&self, name: &str) -> io::Result<SharedPoint> {
        let mut points = self.points.lock();
        if let Some(point) = points.get(name) {
            return Ok(point.clone());
        }
        let folder = PointFolder {
            path: self.settings.dir.join(name),
            stored_bytes: self.quota.stored_bytes.clone(),
        };
        let point = PublishingPoint::open(name, folder, &self.settings)?;
        let point = Arc::new(tokio::sync::Mutex::new(point));
        points.insert(name.into(), point.clone());
        Ok(point)
    }

    fn point(&self, name: &str) -> Option<SharedPoint> {
        self.points.lock().get(name).cloned()
    }

    /// The names of the publishing points, in order.
    pub fn names(&self) -> Vec<String> {
        self.points.lock().keys().cloned().collect()
    }

    /// Whether `name` is a publishing point that has been sent something.
    pub fn has_point(&self, name: &str) -> bool {
        self.points.lock().contains_key(name)
    }

    /// Where the object at `path` would be stored. If no file is there, try [`Self::manifest`].
    /// Returns `None` if there is no such publishing point, or if nothing can have that path.
    pub async fn locate(&self, name: &str, path: &str) -> Option<ReceivedFile> {
        let point = self.point(name)?;
        let object = ObjectPath::parse(path)?;
        let media_type = object.kind()?.media_type;
        let (path, is_fixed) = point.lock().await.locate(&object);
        Some(ReceivedFile {
            path,
            media_type,
            is_fixed,
        })
    }

    /// The receiver's own manifest at `path`. Players set their clocks by `time_url`.
    pub async fn manifest(&self, name: &str, path: &str, time_url: Option<&str>) -> Option<String> {
        let point = self.point(name)?;
        let point = point.lock().await;
        point
            .presentation
            .manifest(path, SystemTime::now(), time_url)
    }

    /// Takes an upload or a `DELETE` for `path` under the publishing point `name`. A refusal is
    /// counted and logged.
    pub async fn take(
        self: &Arc<Self>,
        name: &str,
        path: &str,
        request: Request,
    ) -> Result<(), Refusal> {
        let outcome = self.try_to_take(name, path, request).await;
        if let Err(Refusal { status, cause }) = &outcome {
            self.metrics
                .refusals
                .with_label_values(&[status.as_str()])
                .inc();
            let line = format!("{name:.64}/{path:.200} is refused with {status}: {cause}");
            self.faults.lock().warn("refusal", printable(&line));
        }
        outcome
    }

    async fn try_to_take(&self, name: &str, path: &str, request: Request) -> Result<(), Refusal> {
        if !self.accepts_name(name) {
            return Err(Refusal::new(
                StatusCode::NOT_FOUND,
                "there is no such publishing point",
            ));
        }
        let Some(object) = ObjectPath::parse(path) else {
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                "that path is not allowed",
            ));
        };
        if request.method() == Method::DELETE {
            return self.delete(name, object).await;
        }
        // An empty request tests the publishing point (6.2, item 1).
        if is_empty(&request) {
            return Ok(());
        }
        let Some(kind) = object.kind() else {
            return Err(Refusal::unsupported("that extension is not taken"));
        };
        let is_gzipped = is_gzipped(&request)?;
        let point = self.open_point(name)?;
        let upload = IngestUpload::new(&self.quota, &self.metrics, name, point, object, kind);
        upload.receive(request.into_body(), is_gzipped).await
    }

    fn accepts_name(&self, name: &str) -> bool {
        let has_room = self.has_point(name) || self.points.lock().len() < MOST_POINTS;
        let allowed = &self.settings.names;
        let is_allowed = allowed.is_empty() || allowed.iter().any(|allowed| allowed == name);
        is_name(name) && has_room && is_allowed
    }

    async fn delete(&self, name: &str, object: ObjectPath) -> Result<(), Refusal> {
        let Some(point) = self.point(name) else {
            return Err(Refusal::new(
                StatusCode::NOT_FOUND,
                "nothing is stored there",
            ));
        };
        let mut point = point.lock_owned().await;
        let deletion = tokio::task::spawn_blocking(move || point.delete(&object));
        deletion.await.map_err(io::Error::other)?
    }
}

fn is_empty(request: &Request) -> bool {
    let length = request.headers().get(CONTENT_LENGTH);
    request.body().is_end_stream() || length.is_some_and(|length| length == "0")
}

fn is_gzipped(request: &Request) -> Result<bool, Refusal> {
    let Some(encoding) = request.headers().get(CONTENT_ENCODING) else {
        return Ok(false);
    };
    match encoding.as_bytes().to_ascii_lowercase().as_slice() {
        b"identity" => Ok(false),
        b"gzip" | b"x-gzip" => Ok(true),
        _ => Err(Refusal::unsupported("the only encoding taken is gzip")),
    }
}
