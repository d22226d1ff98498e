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
const MOST_ALE_CHANNELS: u32 = 64;

/// `text` as a cell that a spreadsheet shows and does not run.
pub fn spreadsheet_text(text: &str) -> Cow<'_, str> {
    if text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']) {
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
    let amended = amended_csv(&log, &spreadsheet_text(&path.to_string_lossy()), &damaged).trying_to("amend", &log)?;
    replace(&log, &amended)?;

    let Some(log) = ale_path(folder, report) else {
        return Ok(());
    };
    let file = format!("\t{}\t", ale_text(&report.file));
    let amend_row = |row: &str| match row.rsplit_once('\t').filter(|_| row.contains(&file)) {
        Some((before_damage, _)) => format!("{before_damage}\t{damaged}\n"),
        None => format!("{row}\n"),
    };
    let amended: String = fs::read_to_string(&log).trying_to("amend", &log)?.lines().map(amend_row).collect();
    replace(&log, amended.as_bytes())
}

fn amended_csv(log: &Path, file: &str, damaged: &str) -> io::Result<Vec<u8>> {
    let mut reader = csv::ReaderBuilder::new().flexible(true).from_path(log)?;
    let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    let column = reader.headers()?.iter().position(|name| name == DAMAGE_COLUMN);
    writer.write_record(reader.headers()?)?;
    for row in reader.records() {
        let row = row?;
        let is_amended = |place| row.get(0) == Some(file) && Some(place) == column;
        writer
            .write_record(row.iter().enumerate().map(|(place, cell)| if is_amended(place) { damaged } else { cell }))?;
    }
    writer.into_inner().map_err(|error| error.into_error())
}

/// The local day on which a recording started.
pub(super) fn day_of(report: &Report) -> jiff::civil::Date {
    local_time(report.started.parse::<Timestamp>().unwrap_or_default()).date()
}

fn csv_path(folder: &Path, report: &Report) -> PathBuf {
    folder.join(format!("{}.csv", day_of(report)))
}

/// `None` for a file of data alone, which an editing system has no use for. An ALE has one frame rate.
fn ale_path(folder: &Path, report: &Report) -> Option<PathBuf> {
    let (day, fps) = (day_of(report), decimal_rate(&report.edit_rate));
    let usual = folder.join(format!("{day}.ale"));
    let fits = ale_rate(&usual).is_none_or(|stated| stated == fps);
    let log = if fits { usual } else { folder.join(format!("{day}_{fps}.ale")) };
    (report.picture_tracks > 0 || report.sound_channels > 0).then_some(log)
}

fn ale_text(text: &str) -> String {
    spreadsheet_text(text).replace(char::is_control, " ")
}

/// Adds `row`, after `heading` if the file is new.
fn append(log: &Path, heading: &[u8], row: &[u8]) -> io::Result<()> {
    let mut file = File::options().create(true).append(true).open(log)?;
    let heading = if file.metadata()?.len() == 0 { heading } else { &[] };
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
        ("frames", report.frames.saturating_sub(report.precharge).to_string()),
        ("fps", decimal_rate(&report.edit_rate)),
        (DAMAGE_COLUMN, report.damaged_frames().to_string()),
        ("started", report.started.clone()),
        ("bytes", report.bytes.to_string()),
        ("xxh64", report.xxh64.clone().unwrap_or_default()),
    ];
    let line = |cells: Vec<&str>| {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(cells.into_iter().map(|cell| spreadsheet_text(cell).into_owned()))?;
        writer.into_inner().map_err(|error| error.into_error())
    };
    append(log, &line(cells.iter().map(|cell| cell.0).collect())?, &line(cells.iter().map(|cell| &*cell.1).collect())?)
}

fn add_ale(log: &Path, path: &Path, report: &Report) -> io::Result<()> {
    let fps = decimal_rate(&report.edit_rate);
    let sound: String =
        (1..=report.sound_channels.min(MOST_ALE_CHANNELS)).map(|channel| format!("A{channel}")).collect();
    let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let cells = [
        ("Name", name),
        ("Tracks", format!("{}{sound}", if report.picture_tracks > 0 { "V" } else { "" })),
        ("Start", report.start_timecode.clone()),
        ("End", report.end_timecode.clone()),
        ("FPS", fps.clone()),
        ("Source File", report.file.clone()),
        ("Camera", report.input.clone()),
        ("Take", report.take.to_string()),
        ("Clip", report.clip_name.clone().unwrap_or_default()),
        ("Damaged Frames", report.damaged_frames().to_string()),
    ];
    let columns = cells.iter().map(|cell| cell.0).collect::<Vec<_>>().join("\t");
    let heading = format!(
        "Heading\nFIELD_DELIM\tTABS\nVIDEO_FORMAT\tCUSTOM\nAUDIO_FORMAT\t48khz\nFPS\t{fps}\n\nColumn\n{columns}\n\nData\n"
    );
    let row = cells.iter().map(|cell| ale_text(&cell.1)).collect::<Vec<_>>().join("\t");
    append(log, heading.as_bytes(), format!("{row}\n").as_bytes())
}

fn ale_rate(log: &Path) -> Option<String> {
    let lines = BufReader::new(File::open(log).ok()?.take(HEADING_BYTES)).lines();
    lines.map_while(Result::ok).find_map(|line| Some(line.strip_prefix("FPS\t")?.to_owned()))
}

/// `30000/1001` as `29.97`.
fn decimal_rate(rate: &str) -> String {
    let quotient =
        rate.split_once('/').and_then(|(over, under)| Some(over.parse::<f64>().ok()? / under.parse::<f64>().ok()?));
    quotient.or(rate.parse().ok()).map_or_else(String::new, |fps| ((fps * 1000.0).round() / 1000.0).to_string())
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
        assert_eq!(["=1+1", " @SUM(A1)", "-2", "A=1"].map(spreadsheet_text), ["'=1+1", "' @SUM(A1)", "'-2", "A=1"]);
    }
}
