//! The list of recordings, from their reports, with the operator's circles and notes.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use mxf_recorder::{Marks, Note, Report, spreadsheet_text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::library::{StoredTake, TakeLibrary, id_of, search};
use super::problem::{Body, Outcome, Problem, on_disk};

const MAX_LISTED: usize = 2000;
const SHOT_LOG_COLUMNS: [&str; 8] = [
    "time",
    "group",
    "take",
    "timecode",
    "file",
    "clip_name",
    "circled",
    "note",
];

type ShotLogRow = [String; SHOT_LOG_COLUMNS.len()];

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
    fn from(note: Note) -> NoteView {
        NoteView {
            written: note.written,
            group: note.group,
            take: note.take,
            timecode: note.timecode,
            text: note.text,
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
    /// The JSON file beside it, as docs/reference/recording.md describes it.
    #[schema(value_type = Object)]
    report: Report,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Takes {
    /// The newest first; at most 2,000.
    recordings: Vec<Recording>,
    notes: Vec<NoteView>,
}

/// Its length as shown; 0 if the report has no usable rate.
fn seconds_of(report: &Report) -> f64 {
    let edit_rate = &report.edit_rate;
    let (numerator, denominator) = edit_rate.split_once('/').unwrap_or((edit_rate, "1"));
    let rate = numerator.parse().unwrap_or(1.0) / denominator.parse().unwrap_or(1.0f64);
    let seconds = report.frames_shown() as f64 / rate;
    if seconds.is_finite() { seconds } else { 0.0 }
}

async fn gather(library: &TakeLibrary, limit: usize) -> Outcome<Takes> {
    let folders = library.folders();
    let (mut found, marks) = on_disk(move || {
        let found = search(&folders, |_| true);
        let all_marks = folders.iter().filter_map(|folder| Marks::of(folder).ok());
        let fullest = all_marks.max_by_key(|marks| marks.notes.len() + marks.circled.len());
        Ok((found, fullest))
    })
    .await?;
    let Marks { circled, notes, .. } = marks.unwrap_or_default();
    found.sort_by(|a, b| (&b.report.started, &a.name).cmp(&(&a.report.started, &b.name)));
    let config = library.config.current();
    let recordings = found
        .into_iter()
        .take(limit)
        .map(|StoredTake { name, report, .. }| Recording {
            id: id_of(&name),
            label: config.label_of(&report.input).map(String::from),
            is_circled: circled.contains(&name),
            path: name,
            seconds: seconds_of(&report),
            damaged_frames: report.damaged_frames(),
            report,
        });
    Ok(Takes {
        recordings: recordings.collect(),
        notes: notes
            .into_iter()
            .rev()
            .take(limit)
            .map(Into::into)
            .collect(),
    })
}

/// The finished recordings, and the notes
#[utoipa::path(get, path = "/takes", responses((status = 200, body = Takes)))]
pub(super) async fn list(State(library): State<TakeLibrary>) -> Outcome<Json<Takes>> {
    gather(&library, MAX_LISTED).await.map(Json)
}

/// Every recording and note as a row of CSV, oldest first
#[utoipa::path(
    get,
    path = "/takes.csv",
    responses((status = 200, body = String, content_type = "text/csv"))
)]
pub(super) async fn shot_log(State(library): State<TakeLibrary>) -> Outcome<impl IntoResponse> {
    let Takes { recordings, notes } = gather(&library, usize::MAX).await?;
    let mut rows: Vec<_> = recordings.into_iter().map(recording_row).collect();
    rows.extend(notes.into_iter().map(note_row));
    rows.sort();
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, "attachment; filename=takes.csv"),
    ];
    Ok((headers, to_csv(&rows)?))
}

fn recording_row(recording: Recording) -> ShotLogRow {
    let report = recording.report;
    let circled = if recording.is_circled { "yes" } else { "" };
    [
        report.started,
        report.group,
        report.take.to_string(),
        report.start_timecode,
        recording.path,
        report.clip_name.unwrap_or_default(),
        circled.into(),
        String::new(),
    ]
}

fn note_row(note: NoteView) -> ShotLogRow {
    let take = note.take.map(|take| take.to_string()).unwrap_or_default();
    [
        note.written,
        note.group,
        take,
        note.timecode.unwrap_or_default(),
        String::new(),
        String::new(),
        String::new(),
        note.text,
    ]
}

fn to_csv(rows: &[ShotLogRow]) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(SHOT_LOG_COLUMNS)?;
    for row in rows {
        writer.write_record(row.iter().map(|cell| spreadsheet_text(cell).into_owned()))?;
    }
    Ok(writer.into_inner()?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Circle {
    is_circled: bool,
}

/// Circle a recording, or take its circle away
#[utoipa::path(
    put,
    path = "/takes/{id}/circle",
    params(("id" = String, Path)),
    request_body = Circle,
    responses(
        (status = 204),
        (status = 400, body = Problem),
        (status = 404, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn circle(
    State(library): State<TakeLibrary>,
    Path(id): Path<String>,
    Body(Circle { is_circled }): Body<Circle>,
) -> Outcome<StatusCode> {
    let name = library.find(id).await?.name;
    library.circle(vec![name], is_circled).await?;
    Ok(StatusCode::NO_CONTENT)
}
