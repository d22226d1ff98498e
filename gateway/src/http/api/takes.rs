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

const MOST_LISTED: usize = 2000;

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

async fn gather(library: &TakeLibrary, most: usize) -> Outcome<Takes> {
    let folders = library.folders();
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
    let config = library.config.current();
    let recordings = found
        .into_iter()
        .take(most)
        .map(|StoredTake { name, report, .. }| {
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
pub(super) async fn list(State(library): State<TakeLibrary>) -> Outcome<Json<Takes>> {
    gather(&library, MOST_LISTED).await.map(Json)
}

/// Every recording and note as a row of CSV, oldest first
#[utoipa::path(get, path = "/takes.csv", responses((status = 200, body = String, content_type = "text/csv")))]
pub(super) async fn shot_log(State(library): State<TakeLibrary>) -> Outcome<impl IntoResponse> {
    let Takes { recordings, notes } = gather(&library, usize::MAX).await?;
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
    State(library): State<TakeLibrary>,
    Path(id): Path<String>,
    Body(Circle { is_circled }): Body<Circle>,
) -> Outcome<StatusCode> {
    let name = library.find(id).await?.name;
    library
        .mark(move |marks| {
            if is_circled {
                marks.circled.insert(name.clone());
            } else {
                marks.circled.remove(&name);
            }
        })
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
