//! `mxfgw export`: a file's camera, lens and tracking values, a row a frame.

mod rows;

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use mxf_klv::{Event, Unit};
use mxf_recorder::spreadsheet_text;
use serde_json::{Value, json};

use crate::input::Input;
use crate::log::Throttle;
use crate::net::Endpoint;
use crate::stop::Stop;
use crate::tracker;
pub(crate) use rows::{Row, Rows};

/// The most frames in a second that OpenTrackIO's timecode allows.
const OPENTRACKIO_FRAMES: u16 = 120;

#[derive(Args)]
pub(crate) struct Arguments {
    /// A recording, or any frame-wrapped MXF file
    pub file: PathBuf,
    #[arg(long, default_value = "csv")]
    pub format: Format,
    /// A row for each raw tracker sample, in place of one for each frame
    #[arg(long)]
    pub samples: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Format {
    Csv,
    /// JSON Lines
    Jsonl,
    /// JSON Lines of OpenTrackIO samples
    Opentrackio,
}

pub(crate) fn write(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    match arguments.format {
        Format::Csv => write_csv(arguments, out),
        Format::Jsonl => each_row(arguments, |row, _| {
            Ok(writeln!(out, "{}", Value::Object(row))?)
        }),
        Format::Opentrackio => each_row(arguments, |row, unit| {
            Ok(writeln!(out, "{}", opentrackio(&row, unit))?)
        }),
    }
}

pub(crate) fn export(arguments: &Arguments) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(arguments, &mut out).and_then(|()| Ok(out.flush()?)) {
        // The reader has had enough, as `head` does.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            Ok(())
        }
        other => other,
    }
}

pub(crate) fn each_row(
    arguments: &Arguments,
    mut emit: impl FnMut(Row, &Unit) -> Result<()>,
) -> Result<()> {
    let (mut input, stop) = (
        Input::open(&Endpoint::File(arguments.file.clone()), Default::default())?,
        Stop::new()?,
    );
    let (mut rows, mut faults) = (Rows::default(), Throttle::new(input.location.clone()));
    let (mut frame, mut goes_on) = (0, true);
    while goes_on {
        goes_on = input.advance(&stop)?;
        while let Some(event) = input.next_event() {
            match event {
                Event::Unit(unit) => {
                    let made = if arguments.samples {
                        Rows::samples(frame, &unit)
                    } else {
                        vec![rows.frame(frame, &unit)]
                    };
                    made.into_iter().try_for_each(|row| emit(row, &unit))?;
                    frame += 1;
                }
                Event::Fault(fault) if input.has_header() => faults.warn(fault.kind(), fault),
                _ => {}
            }
        }
    }
    input.require_units()
}

/// The columns are known only at the end, so the rows wait in a temporary file.
fn write_csv(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let mut spool = BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?);
    let mut columns =
        Row::from_iter(["frame", "timecode"].map(|column| (column.into(), Value::Null)));
    each_row(arguments, |row, _| {
        columns.extend(row.keys().map(|column| (column.clone(), Value::Null)));
        writeln!(spool, "{}", Value::Object(row)).context("cannot write a temporary file")
    })?;
    let mut spool: File = spool.into_inner()?;
    spool.rewind()?;

    let mut write = |cells: Vec<String>| -> Result<()> {
        let mut line = csv::Writer::from_writer(Vec::new());
        line.write_record(cells)?;
        Ok(out.write_all(&line.into_inner()?)?)
    };
    write(
        columns
            .keys()
            .map(|column| spreadsheet_text(column).into())
            .collect(),
    )?;
    for line in BufReader::new(spool).lines() {
        let row: Row = serde_json::from_str(&line?)?;
        let cell = |column| match row.get(column) {
            None | Some(Value::Null) => String::new(),
            Some(Value::String(text)) => spreadsheet_text(text).into(),
            Some(other) => other.to_string(),
        };
        write(columns.keys().map(cell).collect())?;
    }
    Ok(())
}

fn opentrackio(row: &Row, unit: &Unit) -> Value {
    let mut document = tracker::to_opentrackio(
        |name| row.get(name),
        row.get("protocol")
            .is_some_and(|protocol| protocol == "freed"),
    );
    let ([hours, minutes, seconds, frames], rate) =
        (unit.timecode.label(), unit.header.format().rate);
    if frames < OPENTRACKIO_FRAMES {
        document["timing"]["timecode"] = json!({
            "hours": hours, "minutes": minutes, "seconds": seconds, "frames": frames,
            "frameRate": { "num": rate.numerator(), "denom": rate.denominator() },
            "dropFrame": unit.timecode.is_drop_frame(),
        });
    }
    document
}
