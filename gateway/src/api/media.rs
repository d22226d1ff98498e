//! What can be had of one recording: the file, a thumbnail, and its lens and tracking values.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use clap::ValueEnum;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use super::takes::{Found, find};
use super::{Outcome, Problem, on_disk, problem};
use crate::export::{self, Format};
use crate::origin::{Origin, serve_file};

/// Reading recordings back takes disk and processor from the take in hand, so few are read at once.
static THUMBNAILS: Semaphore = Semaphore::const_new(1);
static READERS: Semaphore = Semaphore::const_new(1);
const THUMBNAIL_WITHIN: Duration = Duration::from_secs(20);
const CURVE_POINTS: u64 = 400;
const MOST_CURVES: usize = 64;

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
    Ok((
        [
            (CONTENT_TYPE, media_type.to_owned()),
            (CONTENT_DISPOSITION, disposition),
        ],
        file,
    )
        .into_response())
}

/// The recording, whole or by `Range`
#[utoipa::path(get, path = "/takes/{id}/file", params(("id" = String, Path)),
    responses((status = 200, content_type = "application/mxf"), (status = 206, content_type = "application/mxf"), (status = 404, body = Problem)))]
pub(super) async fn file(
    State(origin): State<Arc<Origin>>,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Outcome<Response> {
    let Found { path, .. } = find(&origin, id).await?;
    download(&path, &path, "application/mxf", &headers).await
}

/// A small picture from its first second
#[utoipa::path(get, path = "/takes/{id}/thumbnail", params(("id" = String, Path)),
    responses((status = 200, content_type = "image/jpeg"), (status = 404, body = Problem)))]
pub(super) async fn thumbnail(
    State(origin): State<Arc<Origin>>,
    Path(id): Path<String>,
) -> Outcome<impl IntoResponse> {
    let (Found { path, report, .. }, _turn) =
        (find(&origin, id).await?, THUMBNAILS.acquire().await);
    let mut source = std::ffi::OsString::from("file:");
    source.push(path);
    let filters = format!(
        "select=gte(n\\,{}),scale=320:2*round(160/dar)",
        report.frames.saturating_sub(report.precharge).min(8) / 2
    );
    let mut ffmpeg = tokio::process::Command::new(&origin.gateway.roster.now().config.live.ffmpeg);
    ffmpeg
        .args([
            "-nostdin", "-v", "quiet", "-threads", "1", "-f", "mxf", "-i",
        ])
        .arg(source);
    ffmpeg.args([
        "-map",
        "0:v:0",
        "-vf",
        &filters,
        "-frames:v",
        "1",
        "-pix_fmt",
        "yuvj420p",
        "-q:v",
        "5",
        "-f",
        "mjpeg",
        "-",
    ]);
    let made = tokio::time::timeout(
        THUMBNAIL_WITHIN,
        ffmpeg.stdin(Stdio::null()).kill_on_drop(true).output(),
    )
    .await;
    let picture = made
        .ok()
        .and_then(Result::ok)
        .map(|output| output.stdout)
        .filter(|picture| !picture.is_empty());
    let picture = picture.ok_or_else(|| {
        problem(
            StatusCode::NOT_FOUND,
            "it has no picture that ffmpeg can show",
        )
    })?;
    Ok((
        [
            (CONTENT_TYPE, "image/jpeg"),
            (CACHE_CONTROL, "private, max-age=86400"),
        ],
        picture,
    ))
}

/// Reads a whole recording, when it is this request's turn.
async fn read_back<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Outcome<T> {
    let turn = READERS.acquire().await;
    on_disk(move || (work(), turn).0).await
}

/// Its values, as `mxfgw export` gives them
#[utoipa::path(get, path = "/takes/{id}/export/{format}",
    params(("id" = String, Path), ("format" = String, Path, description = "csv, jsonl or opentrackio")),
    responses((status = 200, content(("text/csv"), ("application/jsonl"))), (status = 404, body = Problem), (status = 500, body = Problem)))]
pub(super) async fn export(
    State(origin): State<Arc<Origin>>,
    Path((id, format)): Path<(String, String)>,
) -> Outcome<Response> {
    let format = Format::from_str(&format, false)
        .map_err(|_| problem(StatusCode::NOT_FOUND, "there is no such format"))?;
    let (extension, media_type) = if format == Format::Csv {
        ("csv", "text/csv; charset=utf-8")
    } else {
        ("jsonl", "application/jsonl")
    };
    let arguments = export::Arguments {
        file: find(&origin, id).await?.path,
        format,
        samples: false,
    };
    let name = arguments.file.with_extension(extension);
    let written = read_back(move || {
        let mut file = std::io::BufWriter::new(tempfile::NamedTempFile::new()?);
        export::write(&arguments, &mut file)?;
        file.flush()?;
        Ok(file)
    });
    download(
        written.await?.get_ref().path(),
        &name,
        media_type,
        &HeaderMap::new(),
    )
    .await
}

#[derive(Serialize, ToSchema)]
pub(super) struct Curves {
    /// That of each point; there are at most 400.
    timecodes: Vec<String>,
    /// Each value that is a number, at those points; null where the frame has none.
    values: BTreeMap<String, Vec<Option<f64>>>,
}

/// Its lens and tracking values, thinned out for a plot
#[utoipa::path(get, path = "/takes/{id}/curves", params(("id" = String, Path)),
    responses((status = 200, body = Curves), (status = 404, body = Problem), (status = 500, body = Problem)))]
pub(super) async fn curves(
    State(origin): State<Arc<Origin>>,
    Path(id): Path<String>,
) -> Outcome<Json<Curves>> {
    let Found { path, report, .. } = find(&origin, id).await?;
    let (arguments, step) = (
        export::Arguments {
            file: path,
            format: Format::Jsonl,
            samples: false,
        },
        report.frames.div_ceil(CURVE_POINTS).max(1),
    );
    let curves = read_back(move || {
        let mut curves = Curves {
            timecodes: Vec::new(),
            values: BTreeMap::new(),
        };
        export::each_row(&arguments, |mut row, unit| {
            if row
                .remove("frame")
                .and_then(|frame| frame.as_u64())
                .is_some_and(|frame| frame % step == 0 && frame / step < CURVE_POINTS)
            {
                for (name, number) in row
                    .into_iter()
                    .filter_map(|(name, value)| Some((name, value.as_f64()?)))
                {
                    if curves.values.len() < MOST_CURVES || curves.values.contains_key(&name) {
                        let points = curves.values.entry(name).or_default();
                        points.resize(curves.timecodes.len(), None);
                        points.push(Some(number));
                    }
                }
                curves.timecodes.push(unit.timecode.to_string());
            }
            Ok(())
        })?;
        curves
            .values
            .values_mut()
            .for_each(|points| points.resize(curves.timecodes.len(), None));
        Ok(curves)
    });
    curves.await.map(Json)
}
