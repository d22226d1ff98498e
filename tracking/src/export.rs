//! Writes rows of values as CSV, JSON Lines or OpenTrackIO.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use mxf_klv::Unit;
use serde_json::{Value, json};

use crate::pose::to_opentrackio;
use crate::rows::{Row, RowBuilder};

/// The most frames in a second that OpenTrackIO's timecode allows.
const OPENTRACKIO_MAX_FRAMES: u16 = 120;

/// How rows are written.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum ExportFormat {
    /// Each text goes through this function, so that a spreadsheet does not run it.
    Csv(fn(&str) -> Cow<'_, str>),
    /// An object a line.
    JsonLines,
    /// An OpenTrackIO sample a line.
    OpenTrackIo,
}

/// Writes the values of a file's edit units.
pub struct Exporter<W> {
    out: W,
    format: ExportFormat,
    has_row_per_sample: bool,
    rows: RowBuilder,
    frame: u64,
    csv: Option<CsvSpool>,
}

impl<W: Write> Exporter<W> {
    /// There is a row for each frame, or with `has_row_per_sample`, for each raw tracker sample.
    pub fn new(out: W, format: ExportFormat, has_row_per_sample: bool) -> io::Result<Exporter<W>> {
        let csv = match format {
            ExportFormat::Csv(escape) => Some(CsvSpool::new(escape)?),
            _ => None,
        };
        Ok(Exporter {
            out,
            format,
            has_row_per_sample,
            rows: RowBuilder::default(),
            frame: 0,
            csv,
        })
    }

    /// Takes the file's next unit.
    pub fn push(&mut self, unit: &Unit) -> io::Result<()> {
        let rows = if self.has_row_per_sample {
            RowBuilder::samples(self.frame, unit)
        } else {
            vec![self.rows.frame(self.frame, unit)]
        };
        self.frame += 1;
        for row in rows {
            if let Some(csv) = &mut self.csv {
                csv.push(row)?;
            } else if matches!(self.format, ExportFormat::OpenTrackIo) {
                writeln!(self.out, "{}", opentrackio_document(&row, unit))?;
            } else {
                writeln!(self.out, "{}", Value::Object(row))?;
            }
        }
        Ok(())
    }

    /// Writes what has been held back, and flushes.
    pub fn finish(mut self) -> io::Result<()> {
        if let Some(csv) = self.csv {
            csv.write_to(&mut self.out)?;
        }
        self.out.flush()
    }
}

/// The columns are known only at the end, so the rows wait in a temporary file.
struct CsvSpool {
    rows: BufWriter<File>,
    /// Only the keys count.
    columns: Row,
    escape: fn(&str) -> Cow<'_, str>,
}

fn with_context(what: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{what}: {error}"))
}

impl CsvSpool {
    fn new(escape: fn(&str) -> Cow<'_, str>) -> io::Result<CsvSpool> {
        let file = tempfile::tempfile()
            .map_err(|error| with_context("cannot make a temporary file", error))?;
        let columns =
            Row::from_iter(["frame", "timecode"].map(|column| (column.into(), Value::Null)));
        Ok(CsvSpool {
            rows: BufWriter::new(file),
            columns,
            escape,
        })
    }

    fn push(&mut self, row: Row) -> io::Result<()> {
        for column in row.keys() {
            self.columns.insert(column.clone(), Value::Null);
        }
        writeln!(self.rows, "{}", Value::Object(row))
            .map_err(|error| with_context("cannot write a temporary file", error))
    }

    fn write_to(self, out: &mut impl Write) -> io::Result<()> {
        let mut file = self.rows.into_inner()?;
        file.rewind()?;
        let headings = self
            .columns
            .keys()
            .map(|column| (self.escape)(column).into_owned());
        write_record(out, headings)?;
        for line in BufReader::new(file).lines() {
            let row: Row = serde_json::from_str(&line?)?;
            let cells = self.columns.keys().map(|column| match row.get(column) {
                None | Some(Value::Null) => String::new(),
                Some(Value::String(text)) => (self.escape)(text).into_owned(),
                Some(other) => other.to_string(),
            });
            write_record(out, cells)?;
        }
        Ok(())
    }
}

/// The line is built in memory, because the CSV writer would hide the kind of an I/O error such as
/// a closed pipe.
fn write_record(out: &mut impl Write, cells: impl Iterator<Item = String>) -> io::Result<()> {
    let mut line = csv::Writer::from_writer(Vec::new());
    line.write_record(cells)?;
    line.flush()?;
    out.write_all(line.get_ref())
}

fn opentrackio_document(row: &Row, unit: &Unit) -> Value {
    let is_freed = row
        .get("protocol")
        .is_some_and(|protocol| protocol == "freed");
    let mut document = to_opentrackio(|name| row.get(name), is_freed);
    let [hours, minutes, seconds, frames] = unit.timecode.label();
    let rate = unit.header.format().rate;
    if frames < OPENTRACKIO_MAX_FRAMES {
        document["timing"]["timecode"] = json!({
            "hours": hours, "minutes": minutes, "seconds": seconds, "frames": frames,
            "frameRate": { "num": rate.numerator(), "denom": rate.denominator() },
            "dropFrame": unit.timecode.is_drop_frame(),
        });
    }
    document
}
