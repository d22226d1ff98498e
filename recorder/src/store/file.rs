//! One recording, from its first byte to its report.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use mxf_klv::{FileWriter, Header, Identity, Klv, Unit};
use uuid::Uuid;

use crate::error::{Error, Locate};
use crate::name;
use crate::report::{FORMAT_VERSION, Report};

pub(crate) struct TakeFile {
    file: File,
    path: PathBuf,
    writer: FileWriter,
    /// Laid out and not yet written.
    pending: Vec<Klv>,
    last: Arc<Unit>,
    report: Report,
}

impl TakeFile {
    /// A new file that holds `first`.
    pub(crate) fn create(folder: &Path, input: &str, first: Arc<Unit>) -> Result<TakeFile, Error> {
        let (file, path) = create_unused(folder, &name::stem(input, &first))?;
        let identity = Identity::new(Uuid::new_v4().into_bytes(), first.arrival);
        let (format, precharge) = (first.header.format(), first.picture.precharge());
        let report = Report {
            format_version: FORMAT_VERSION,
            file: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            input: input.to_owned(),
            frames: 0,
            precharge: precharge as u64,
            start_timecode: first.timecode.plus(precharge).to_string(),
            last_timecode: String::new(),
            edit_rate: format.rate.to_string(),
            tracks: format.tracks.iter().map(ToString::to_string).collect(),
            umid: identity.material_umid().iter().map(|byte| format!("{byte:02x}")).collect(),
            started: format!("{:.3}", Timestamp::try_from(first.arrival).unwrap_or_default()),
            bytes: 0,
            damaged: Vec::new(),
        };
        let writer = FileWriter::new(&first, identity);
        let mut take = TakeFile { file, path, writer, pending: Vec::new(), last: first.clone(), report };
        take.push(first);
        Ok(take)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn continues_with(&self, unit: &Unit) -> bool {
        unit.follows(&self.last)
    }

    pub(crate) fn push(&mut self, unit: Arc<Unit>) {
        self.pending.extend(self.writer.push(&unit));
        self.report.frames += 1;
        self.last = unit;
    }

    /// Hands all that was pushed to the kernel.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        append(&mut self.file, &std::mem::take(&mut self.pending)).trying_to("write", &self.path)
    }

    /// The footer is on disk before the header says that the file is closed, and the report comes last.
    pub(crate) fn close(mut self, footer: Option<&Header>) -> Result<(PathBuf, Report), Error> {
        self.flush()?;
        let TakeFile { mut file, path, writer, last, mut report, .. } = self;
        let closing = writer.finish(footer);
        append(&mut file, &closing.tail).and_then(|()| file.sync_data()).trying_to("write", &path)?;
        file.write_all_at(&Klv::concat(&closing.header), 0)
            .and_then(|()| file.sync_data())
            .trying_to("write", &path)?;

        report.bytes = file.metadata().trying_to("read", &path)?.len();
        report.last_timecode = last.timecode.to_string();
        write_report(&path.with_extension("json"), &report)?;
        Ok((path, report))
    }
}

fn create_unused(folder: &Path, stem: &str) -> Result<(File, PathBuf), Error> {
    let mut copy = 1;
    loop {
        let path = folder.join(if copy == 1 { format!("{stem}.mxf") } else { format!("{stem}_{copy}.mxf") });
        copy += 1;
        if path.with_extension("json").exists() {
            continue;
        }
        match File::create_new(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => return Ok((created.trying_to("create", &path)?, path)),
        }
    }
}

fn append(file: &mut File, triplets: &[Klv]) -> io::Result<()> {
    let heads: Vec<_> = triplets.iter().map(Klv::head).collect();
    let pairs = heads.iter().zip(triplets);
    let mut slices: Vec<_> = pairs.flat_map(|(head, klv)| [IoSlice::new(head), IoSlice::new(&klv.value)]).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match file.write_vectored(rest) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut rest, written),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// A report appears whole or not at all.
fn write_report(path: &Path, report: &Report) -> Result<(), Error> {
    let draft = path.with_extension("json.tmp");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(format!("{}\n", serde_json::to_string_pretty(report)?).as_bytes())?;
        file.sync_data()?;
        fs::rename(&draft, path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    write().trying_to("write", path)
}
