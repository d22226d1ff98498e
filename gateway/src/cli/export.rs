//! `mxfgw export`: a file's camera, lens and tracking values, a row a frame.

use std::io::{self, BufWriter};
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use mxf_recorder::spreadsheet_text;
use mxf_tracking::{ExportFormat, Exporter};

use crate::inputs::read_units;

#[derive(Args)]
pub(super) struct Arguments {
    /// A recording, or any frame-wrapped MXF file
    file: PathBuf,
    #[arg(long, default_value = "csv")]
    format: Format,
    /// A row for each raw tracker sample, in place of one for each frame
    #[arg(long)]
    samples: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Csv,
    /// JSON Lines
    Jsonl,
    /// JSON Lines of OpenTrackIO samples
    Opentrackio,
}

pub(super) fn export(arguments: &Arguments) -> Result<()> {
    match write_rows(arguments) {
        // The reader closed the pipe early, as `head` does.
        Err(error) if is_broken_pipe(&error) => Ok(()),
        outcome => outcome,
    }
}

fn write_rows(arguments: &Arguments) -> Result<()> {
    let format = match arguments.format {
        Format::Csv => ExportFormat::Csv(spreadsheet_text),
        Format::Jsonl => ExportFormat::JsonLines,
        Format::Opentrackio => ExportFormat::OpenTrackIo,
    };
    let out = BufWriter::new(io::stdout().lock());
    let mut exporter = Exporter::new(out, format, arguments.samples)?;
    read_units(&arguments.file, |unit| Ok(exporter.push(unit)?))?;
    Ok(exporter.finish()?)
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
