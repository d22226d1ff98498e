//! A day's shot logs: a CSV file for people, and an ALE for editing systems.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use super::day_of;
use crate::error::{Error, Locate};
use crate::store::Report;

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
    let day = day_of(report);
    let log = folder.join(format!("{day}.csv"));
    add_csv(&log, path, report).trying_to("write", &log)?;
    // An editing system has no use for a file of data alone.
    if report.picture_tracks == 0 && report.sound_channels == 0 {
        return Ok(());
    }
    // An ALE has one frame rate.
    let fps = decimal_rate(&report.edit_rate);
    let log = Some(folder.join(format!("{day}.ale"))).filter(|log| ale_rate(log).is_none_or(|stated| stated == fps));
    let log: PathBuf = log.unwrap_or_else(|| folder.join(format!("{day}_{fps}.ale")));
    add_ale(&log, path, report, &fps).trying_to("write", &log)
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
        ("damaged_frames", report.damaged_frames().to_string()),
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

fn add_ale(log: &Path, path: &Path, report: &Report, fps: &str) -> io::Result<()> {
    let sound: String =
        (1..=report.sound_channels.min(MOST_ALE_CHANNELS)).map(|channel| format!("A{channel}")).collect();
    let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let cells = [
        ("Name", name),
        ("Tracks", format!("{}{sound}", if report.picture_tracks > 0 { "V" } else { "" })),
        ("Start", report.start_timecode.clone()),
        ("End", report.end_timecode.clone()),
        ("FPS", fps.into()),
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
    let row = cells
        .iter()
        .map(|cell| spreadsheet_text(&cell.1).replace(char::is_control, " "))
        .collect::<Vec<_>>()
        .join("\t");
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
