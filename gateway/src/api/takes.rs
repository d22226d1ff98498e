//! The list of recordings, from their reports, with the operator's circles and notes.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use mxf_recorder::{Marks, Note, Report, recordings, spreadsheet_text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use xxhash_rust::xxh3::xxh3_64;

use super::{Body, Outcome, Problem, on_disk, problem};
use crate::origin::Origin;

const MOST_LISTED: usize = 2000;

/// A recording with its report.
pub(super) struct Found {
    pub path: PathBuf,
    /// Under its folder.
    name: String,
    pub report: Report,
}

/// A client never names a path, so it cannot name one outside the folders.
fn id_of(name: &str) -> String {
    format!("{:016x}", xxh3_64(name.as_bytes()))
}

fn folders(origin: &Origin) -> Vec<PathBuf> {
    origin
        .gateway
        .roster
        .now()
        .disks
        .iter()
        .map(|disk| disk.volume.folder().into())
        .collect()
}

/// Those whose names are `wanted`, each from the first folder that has it.
fn search(folders: &[PathBuf], wanted: impl Fn(&str) -> bool) -> Vec<Found> {
    let (mut seen, mut found) = (HashSet::new(), Vec::new());
    for folder in folders {
        for path in recordings(folder).unwrap_or_default() {
            let name = path
                .strip_prefix(folder)
                .unwrap_or(&path)
                .to_string_lossy()
                .into_owned();
            let report = (wanted(&name) && !seen.contains(&name) && path.exists())
                .then(|| Report::of(&path).ok())
                .flatten();
            seen.extend(report.as_ref().map(|_| name.clone()));
            found.extend(report.map(|report| Found { path, name, report }));
        }
    }
    found
}

pub(super) async fn find(origin: &Origin, id: String) -> Outcome<Found> {
    let folders = folders(origin);
    let found = on_disk(move || Ok(search(&folders, |name| id_of(name) == id).pop())).await?;
    found.ok_or_else(|| problem(StatusCode::NOT_FOUND, "there is no such recording"))
}

/// Changes the marks in every folder. It fails only if there are some, and all do.
pub(super) async fn mark(
    origin: &Origin,
    change: impl Fn(&mut Marks) + Send + 'static,
) -> Outcome<()> {
    let folders = folders(origin);
    let outcomes = move || {
        folders
            .iter()
            .map(|folder| Marks::change(folder, &change))
            .reduce(Result::or)
            .unwrap_or(Ok(()))
    };
    on_disk(move || Ok(outcomes()?))
        .await
        .inspect(|()| origin.gateway.news.takes_changed())
}

#[derive(Serialize, ToSchema)]
pub(super) struct NoteView {
    /// In UTC.
    written: String,
    group: String,
    /// The take that was rolling.
    take: Option<u32>,
    timecode: Option<String>,
    text: String,
}

impl From<Note> for NoteView {
    fn from(
        Note {
            written,
            group,
            take,
            timecode,
            text,
        }: Note,
    ) -> NoteView {
        NoteView {
            written,
            group,
            take,
            timecode,
            text,
        }
    }
}

#[derive(Serialize, ToSchema)]
struct Recording {
    id: String,
    /// Under the record folder.
    path: String,
    /// Its input's label as the config has it now; null if there is none.
    label: Option<String>,
    is_circled: bool,
    seconds: f64,
    damaged_frames: u64,
    /// The JSON file beside it, as docs/recording.md describes it.
    #[schema(value_type = Object)]
    report: Report,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Takes {
    /// The newest first; at most 2,000.
    recordings: Vec<Recording>,
    notes: Vec<NoteView>,
}

async fn gather(origin: &Origin, most: usize) -> Outcome<Takes> {
    let folders = folders(origin);
    let (mut found, marks) = on_disk(move || {
        Ok((
            search(&folders, |_| true),
            folders
                .iter()
                .filter_map(|own| Marks::of(own).ok())
                .max_by_key(|own| own.notes.len() + own.circled.len()),
        ))
    })
    .await?;
    let Marks { circled, notes, .. } = marks.unwrap_or_default();
    found.sort_by(|a, b| (&b.report.started, &a.name).cmp(&(&a.report.started, &b.name)));
    let config = origin.gateway.roster.now().config.clone();
    let recordings = found
        .into_iter()
        .take(most)
        .map(|Found { name, report, .. }| {
            let (over, under) = report
                .edit_rate
                .split_once('/')
                .unwrap_or((&report.edit_rate, "1"));
            let rate = over.parse().unwrap_or(1.0) / under.parse().unwrap_or(1.0f64);
            let seconds = Some(report.frames.saturating_sub(report.precharge) as f64 / rate)
                .filter(|own| own.is_finite())
                .unwrap_or(0.0);
            Recording {
                id: id_of(&name),
                label: config.label_of(&report.input).map(String::from),
                is_circled: circled.contains(&name),
                path: name,
                seconds,
                damaged_frames: report.damaged_frames(),
                report,
            }
        });
    Ok(Takes {
        recordings: recordings.collect(),
        notes: notes.into_iter().rev().take(most).map(Into::into).collect(),
    })
}

/// The finished recordings, and the notes
#[utoipa::path(get, path = "/takes", responses((status = 200, body = Takes)))]
pub(super) async fn list(State(origin): State<Arc<Origin>>) -> Outcome<Json<Takes>> {
    gather(&origin, MOST_LISTED).await.map(Json)
}

/// Every recording and note as a row of CSV, oldest first
#[utoipa::path(get, path = "/takes.csv", responses((status = 200, body = String, content_type = "text/csv")))]
pub(super) async fn shot_log(State(origin): State<Arc<Origin>>) -> Outcome<impl IntoResponse> {
    let Takes { recordings, notes } = gather(&origin, usize::MAX).await?;
    let files = recordings.into_iter().map(
        |Recording {
             path,
             is_circled,
             report,
             ..
         }| {
            let (take, circled, clip) = (
                report.take.to_string(),
                if is_circled { "yes" } else { "" },
                report.clip_name.unwrap_or_default(),
            );
            [
                report.started,
                report.group,
                take,
                report.start_timecode,
                path,
                clip,
                circled.into(),
                String::new(),
            ]
        },
    );
    let notes = notes.into_iter().map(
        |NoteView {
             written,
             group,
             take,
             timecode,
             text,
         }| {
            let take = take.map(|take| take.to_string()).unwrap_or_default();
            [
                written,
                group,
                take,
                timecode.unwrap_or_default(),
                String::new(),
                String::new(),
                String::new(),
                text,
            ]
        },
    );
    let mut rows: Vec<_> = files.chain(notes).collect();
    rows.sort();
    let write = || {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record([
            "time",
            "group",
            "take",
            "timecode",
            "file",
            "clip_name",
            "circled",
            "note",
        ])?;
        rows.iter().try_for_each(|row| {
            writer.write_record(row.iter().map(|cell| spreadsheet_text(cell).into_owned()))
        })?;
        anyhow::Ok(writer.into_inner()?)
    };
    Ok((
        [
            (CONTENT_TYPE, "text/csv; charset=utf-8"),
            (CONTENT_DISPOSITION, "attachment; filename=takes.csv"),
        ],
        write()?,
    ))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Circle {
    is_circled: bool,
}

/// Circle a recording, or take its circle away
#[utoipa::path(put, path = "/takes/{id}/circle", params(("id" = String, Path)), request_body = Circle,
    responses((status = 204), (status = 400, body = Problem), (status = 404, body = Problem), (status = 500, body = Problem)))]
pub(super) async fn circle(
    State(origin): State<Arc<Origin>>,
    Path(id): Path<String>,
    Body(Circle { is_circled }): Body<Circle>,
) -> Outcome<StatusCode> {
    let name = find(&origin, id).await?.name;
    mark(&origin, move |marks| {
        if is_circled {
            marks.circled.insert(name.clone());
        } else {
            marks.circled.remove(&name);
        }
    })
    .await?;
    Ok(StatusCode::NO_CONTENT)
}
