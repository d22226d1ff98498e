//! What can be had of one recording: the file, a thumbnail, and its lens and tracking values.

use std::collections::BTreeMap;
use std::io::BufWriter;
use std::process::Stdio;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use mxf_recorder::spreadsheet_text;
use mxf_tracking::{ExportFormat, Exporter, RowBuilder};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use super::library::{StoredTake, TakeLibrary};
use super::problem::{Outcome, Problem, on_disk, problem};
use crate::http::response::serve_file;
use crate::inputs::read_units;

/// Reading recordings back takes disk and processor from the take in hand, so few are read at once.
static THUMBNAILS: Semaphore = Semaphore::const_new(1);
static READERS: Semaphore = Semaphore::const_new(1);
const THUMBNAIL_WITHIN: Duration = Duration::from_secs(20);
const CURVE_POINTS: u64 = 400;
const MAX_CURVES: usize = 64;

async fn download(
    path: &std::path::Path,
    name: &std::path::Path,
    media_type: &'static str,
    headers: &HeaderMap,
) -> Outcome<Response> {
    let name = name.file_name().unwrap_or_default().to_string_lossy();
    let disposition = format!(
        "attachment; filename*=UTF-8''{}",
        utf8_percent_encode(&name, NON_ALPHANUMERIC)
    );
    let file = serve_file(path, headers)
        .await
        .ok_or_else(|| problem(StatusCode::NOT_FOUND, "the file has gone"))?;
    let headers = [
        (CONTENT_TYPE, media_type.to_owned()),
        (CONTENT_DISPOSITION, disposition),
    ];
    Ok((headers, file).into_response())
}

/// The recording, whole or by `Range`
#[utoipa::path(
    get,
    path = "/takes/{id}/file",
    params(("id" = String, Path)),
    responses(
        (status = 200, content_type = "application/mxf"),
        (status = 206, content_type = "application/mxf"),
        (status = 404, body = Problem),
    )
)]
pub(super) async fn file(
    State(library): State<TakeLibrary>,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Outcome<Response> {
    let StoredTake { path, .. } = library.find(id).await?;
    download(&path, &path, "application/mxf", &headers).await
}

/// A small picture from its first second
#[utoipa::path(get, path = "/takes/{id}/thumbnail", params(("id" = String, Path)),
    responses((status = 200, content_type = "image/jpeg"), (status = 404, body = Problem)))]
pub(super) async fn thumbnail(
    State(library): State<TakeLibrary>,
    Path(id): Path<String>,
) -> Outcome<impl IntoResponse> {
    let StoredTake { path, report, .. } = library.find(id).await?;
    let _turn = THUMBNAILS.acquire().await;
    let mut source = std::ffi::OsString::from("file:");
    source.push(path);
    let frame = report.frames.saturating_sub(report.precharge).min(8) / 2;
    let filters = format!("select=gte(n\\,{frame}),scale=320:2*round(160/dar)");
    let mut ffmpeg = tokio::process::Command::new(&library.config.current().live.ffmpeg);
    ffmpeg.args(["-nostdin", "-v", "quiet", "-threads", "1"]);
    ffmpeg.args(["-f", "mxf", "-i"]).arg(source);
    ffmpeg.args(["-map", "0:v:0", "-vf", &filters, "-frames:v", "1"]);
    ffmpeg.args(["-pix_fmt", "yuvj420p", "-q:v", "5", "-f", "mjpeg", "-"]);
    ffmpeg.stdin(Stdio::null()).kill_on_drop(true);
    let picture = match tokio::time::timeout(THUMBNAIL_WITHIN, ffmpeg.output()).await {
        Ok(Ok(output)) if !output.stdout.is_empty() => output.stdout,
        _ => {
            let why = "it has no picture that ffmpeg can show";
            return Err(problem(StatusCode::NOT_FOUND, why));
        }
    };
    let headers = [
        (CONTENT_TYPE, "image/jpeg"),
        (CACHE_CONTROL, "private, max-age=86400"),
    ];
    Ok((headers, picture))
}

/// Reads a whole recording, when it is this request's turn.
async fn read_back<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Outcome<T> {
    let turn = READERS.acquire().await;
    // The turn lasts as long as the work, even if the client goes away.
    on_disk(move || {
        let outcome = work();
        drop(turn);
        outcome
    })
    .await
}

/// Its values, as `mxfgw export` gives them
#[utoipa::path(
    get,
    path = "/takes/{id}/export/{format}",
    params(
        ("id" = String, Path),
        ("format" = String, Path, description = "csv, jsonl or opentrackio"),
    ),
    responses(
        (status = 200, content(("text/csv"), ("application/jsonl"))),
        (status = 404, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn export(
    State(library): State<TakeLibrary>,
    Path((id, format)): Path<(String, String)>,
) -> Outcome<Response> {
    let (format, extension, media_type) = match format.as_str() {
        "csv" => (
            ExportFormat::Csv(spreadsheet_text),
            "csv",
            "text/csv; charset=utf-8",
        ),
        "jsonl" => (ExportFormat::JsonLines, "jsonl", "application/jsonl"),
        "opentrackio" => (ExportFormat::OpenTrackIo, "jsonl", "application/jsonl"),
        _ => return Err(problem(StatusCode::NOT_FOUND, "there is no such format")),
    };
    let path = library.find(id).await?.path;
    let name = path.with_extension(extension);
    let written = read_back(move || {
        let file = tempfile::NamedTempFile::new()?;
        let mut exporter = Exporter::new(BufWriter::new(&file), format, false)?;
        read_units(&path, |unit| Ok(exporter.push(unit)?))?;
        exporter.finish()?;
        Ok(file)
    });
    download(written.await?.path(), &name, media_type, &HeaderMap::new()).await
}

#[derive(Serialize, ToSchema)]
pub(super) struct Curves {
    /// That of each point; there are at most 400.
    timecodes: Vec<String>,
    /// Each value that is a number, at those points; null where the frame has none.
    values: BTreeMap<String, Vec<Option<f64>>>,
}

/// Its lens and tracking values, thinned out for a plot
#[utoipa::path(
    get,
    path = "/takes/{id}/curves",
    params(("id" = String, Path)),
    responses(
        (status = 200, body = Curves),
        (status = 404, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn curves(
    State(library): State<TakeLibrary>,
    Path(id): Path<String>,
) -> Outcome<Json<Curves>> {
    let StoredTake { path, report, .. } = library.find(id).await?;
    let step = report.frames.div_ceil(CURVE_POINTS).max(1);
    read_back(move || read_curves(&path, step)).await.map(Json)
}

/// Takes a point every `step` frames.
fn read_curves(path: &std::path::Path, step: u64) -> anyhow::Result<Curves> {
    let mut curves = Curves {
        timecodes: Vec::new(),
        values: BTreeMap::new(),
    };
    let mut rows = RowBuilder::default();
    let mut frame = 0;
    read_units(path, |unit| {
        // Every unit is shown to the builder, since a tracker's last sample stands until the next.
        let mut row = rows.frame(frame, unit);
        if frame % step == 0 && frame / step < CURVE_POINTS {
            row.remove("frame");
            curves.add_point(unit.timecode.to_string(), row);
        }
        frame += 1;
        Ok(())
    })?;
    for points in curves.values.values_mut() {
        points.resize(curves.timecodes.len(), None);
    }
    Ok(curves)
}

impl Curves {
    fn add_point(&mut self, timecode: String, row: mxf_tracking::Row) {
        for (name, value) in row {
            let Some(number) = value.as_f64() else {
                continue;
            };
            if self.values.len() < MAX_CURVES || self.values.contains_key(&name) {
                let points = self.values.entry(name).or_default();
                points.resize(self.timecodes.len(), None);
                points.push(Some(number));
            }
        }
        self.timecodes.push(timecode);
    }
}
