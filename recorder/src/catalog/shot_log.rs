//! A day's shot logs: a CSV file for people, and an ALE for editing systems.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use jiff::Timestamp;

use crate::error::{Error, PathContext};
use crate::local_time::local_time;
use crate::store::{Report, replace};

const DAMAGE_COLUMN: &str = "damaged_frames";
/// An ALE's heading is shorter than this.
const HEADING_BYTES: u64 = 4096;
/// Avid takes no more.
const MAX_ALE_CHANNELS: u32 = 64;

/// `text` as a cell that a spreadsheet shows and does not run.
pub fn spreadsheet_text(text: &str) -> Cow<'_, str> {
    if text
        .trim_start_matches(' ')
        .starts_with(['=', '+', '-', '@', '\t', '\r', '\n'])
    {
        format!("'{text}").into()
    } else {
        text.into()
    }
}

/// `path` is the recording's, under `folder`.
pub(super) fn add(folder: &Path, path: &Path, report: &Report) -> Result<(), Error> {
    let log = csv_path(folder, report);
    add_csv(&log, path, report).trying_to("write", &log)?;
    let Some(log) = ale_path(folder, report) else {
        return Ok(());
    };
    add_ale(&log, path, report).trying_to("write", &log)
}

/// Rewrites the count of damaged frames in the rows that [`add`] made.
pub(super) fn amend(folder: &Path, path: &Path, report: &Report) -> Result<(), Error> {
    let damaged = report.damaged_frames().to_string();
    let log = csv_path(folder, report);
    let path = path.to_string_lossy();
    let amended = amended_csv(&log, &spreadsheet_text(&path), &damaged).trying_to("amend", &log)?;
    replace(&log, &amended)?;

    let Some(log) = ale_path(folder, report) else {
        return Ok(());
    };
    let amended = amended_ale(&log, &report.file, &damaged).trying_to("amend", &log)?;
    replace(&log, amended.as_bytes())
}

fn amended_ale(log: &Path, file: &str, damaged: &str) -> io::Result<String> {
    let file_cell = format!("\t{}\t", ale_text(file));
    let amend_row = |row: &str| match row.rsplit_once('\t') {
        Some((before_damage, _)) if row.contains(&file_cell) => {
            format!("{before_damage}\t{damaged}\n")
        }
        _ => format!("{row}\n"),
    };
    let text = fs::read_to_string(log)?;
    Ok(text.lines().map(amend_row).collect())
}

fn amended_csv(log: &Path, file: &str, damaged: &str) -> io::Result<Vec<u8>> {
    let mut reader = csv::ReaderBuilder::new().flexible(true).from_path(log)?;
    let mut writer = csv::WriterBuilder::new()
        .flexible(true)
        .from_writer(Vec::new());
    let headers = reader.headers()?;
    let damage_column = headers.iter().position(|name| name == DAMAGE_COLUMN);
    writer.write_record(headers)?;
    for row in reader.records() {
        let row = row?;
        let is_amended = |column| row.get(0) == Some(file) && Some(column) == damage_column;
        let cells = row
            .iter()
            .enumerate()
            .map(|(column, cell)| if is_amended(column) { damaged } else { cell });
        writer.write_record(cells)?;
    }
    writer.into_inner().map_err(|error| error.into_error())
}

/// The local day on which a recording started.
pub(super) fn day_of(report: &Report) -> jiff::civil::Date {
    let started: Timestamp = report.started.parse().unwrap_or_default();
    local_time(started).date()
}

fn csv_path(folder: &Path, report: &Report) -> PathBuf {
    folder.join(format!("{}.csv", day_of(report)))
}

/// `None` for a file of data alone, which an editing system has no use for. An ALE has one frame
/// rate.
fn ale_path(folder: &Path, report: &Report) -> Option<PathBuf> {
    if report.picture_tracks == 0 && report.sound_channels == 0 {
        return None;
    }
    let day = day_of(report);
    let fps = decimal_rate(&report.edit_rate);
    let usual = folder.join(format!("{day}.ale"));
    if ale_rate(&usual).is_none_or(|stated| stated == fps) {
        Some(usual)
    } else {
        Some(folder.join(format!("{day}_{fps}.ale")))
    }
}

fn ale_text(text: &str) -> String {
    spreadsheet_text(text).replace(char::is_control, " ")
}

/// Adds `row`, after `heading` if the file is new.
fn append(log: &Path, heading: &[u8], row: &[u8]) -> io::Result<()> {
    let mut file = File::options().create(true).append(true).open(log)?;
    let heading = if file.metadata()?.len() == 0 {
        heading
    } else {
        &[]
    };
    file.write_all(&[heading, row].concat())?;
    file.sync_data()
}

fn add_csv(log: &Path, path: &Path, report: &Report) -> io::Result<()> {
    let cells = [
        ("file", path.to_string_lossy().into_owned()),
        ("group", report.group.clone()),
        ("take", report.take.to_string()),
        ("part", report.part.to_string()),
        ("input", report.input.clone()),
        ("clip_name", report.clip_name.clone().unwrap_or_default()),
        ("start_timecode", report.start_timecode.clone()),
        ("last_timecode", report.last_timecode.clone()),
        ("frames", report.frames_shown().to_string()),
        ("fps", decimal_rate(&report.edit_rate)),
        (DAMAGE_COLUMN, report.damaged_frames().to_string()),
        ("started", report.started.clone()),
        ("bytes", report.bytes.to_string()),
        ("xxh64", report.xxh64.clone().unwrap_or_default()),
    ];
    let heading = csv_line(cells.iter().map(|(column, _)| *column))?;
    let row = csv_line(cells.iter().map(|(_, value)| value.as_str()))?;
    append(log, &heading, &row)
}

fn csv_line<'a>(cells: impl Iterator<Item = &'a str>) -> io::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(cells.map(|cell| spreadsheet_text(cell).into_owned()))?;
    writer.into_inner().map_err(|error| error.into_error())
}

fn add_ale(log: &Path, path: &Path, report: &Report) -> io::Result<()> {
    let fps = decimal_rate(&report.edit_rate);
    let picture = if report.picture_tracks > 0 { "V" } else { "" };
    let channels = 1..=report.sound_channels.min(MAX_ALE_CHANNELS);
    let sound: String = channels.map(|channel| format!("A{channel}")).collect();
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    let cells = [
        ("Name", name.into_owned()),
        ("Tracks", format!("{picture}{sound}")),
        ("Start", report.start_timecode.clone()),
        ("End", report.end_timecode.clone()),
        ("FPS", fps.clone()),
        ("Source File", report.file.clone()),
        ("Camera", report.input.clone()),
        ("Take", report.take.to_string()),
        ("Clip", report.clip_name.clone().unwrap_or_default()),
        ("Damaged Frames", report.damaged_frames().to_string()),
    ];
    let columns = cells.each_ref().map(|(column, _)| *column).join("\t");
    let heading = format!(
        "Heading\nFIELD_DELIM\tTABS\nVIDEO_FORMAT\tCUSTOM\nAUDIO_FORMAT\t48khz\nFPS\t{fps}\n\n\
         Column\n{columns}\n\nData\n"
    );
    let row = cells.map(|(_, value)| ale_text(&value)).join("\t");
    append(log, heading.as_bytes(), format!("{row}\n").as_bytes())
}

fn ale_rate(log: &Path) -> Option<String> {
    let heading = File::open(log).ok()?.take(HEADING_BYTES);
    let mut lines = BufReader::new(heading).lines().map_while(Result::ok);
    lines.find_map(|line| line.strip_prefix("FPS\t").map(str::to_owned))
}

/// `30000/1001` as `29.97`.
fn decimal_rate(rate: &str) -> String {
    match parse_rate(rate) {
        Some(fps) => ((fps * 1000.0).round() / 1000.0).to_string(),
        None => String::new(),
    }
}

fn parse_rate(rate: &str) -> Option<f64> {
    let Some((numerator, denominator)) = rate.split_once('/') else {
        return rate.parse().ok();
    };
    let numerator: f64 = numerator.parse().ok()?;
    let denominator: f64 = denominator.parse().ok()?;
    Some(numerator / denominator)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_written_as_editors_do() {
        assert_eq!(
            ["25", "24000/1001", "30000/1001", "60000/1001"].map(decimal_rate),
            ["25", "23.976", "29.97", "59.94"]
        );
    }

    #[test]
    fn formulas_become_text() {
        assert_eq!(
            ["=1+1", " @SUM(A1)", "-2", "A=1"].map(spreadsheet_text),
            ["'=1+1", "' @SUM(A1)", "'-2", "A=1"]
        );
    }
}
