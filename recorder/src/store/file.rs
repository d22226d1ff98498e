//! One recording, from its first byte to its report.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use mxf_klv::{FileWriter, GenericStreams, Header, Identity, Klv, Media, Unit};
use uuid::Uuid;

use super::report::{FORMAT_VERSION, Report};
use crate::error::{Error, Locate};
use crate::take::Take;

pub(crate) struct TakeFile {
    file: File,
    path: PathBuf,
    take: Arc<Take>,
    writer: FileWriter,
    /// Laid out and not yet written.
    pending: Vec<Klv>,
    last: Arc<Unit>,
    report: Report,
}

impl TakeFile {
    /// A new file that holds `first`.
    pub(crate) fn create(stem: &Path, take: Arc<Take>, input: &str, first: Arc<Unit>) -> Result<TakeFile, Error> {
        let (file, path) = create_unused(stem)?;
        let identity = Identity::new(Uuid::new_v4().into_bytes(), first.arrival);
        let (format, precharge) = (first.header.format(), first.picture.precharge());
        let report = Report {
            format_version: FORMAT_VERSION,
            file: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            input: input.to_owned(),
            group: take.group.clone(),
            take: take.number,
            part: take.part,
            clip_name: first.header.clip_name(),
            frames: 0,
            precharge: precharge as u64,
            start_timecode: first.timecode.plus(precharge).to_string(),
            last_timecode: String::new(),
            end_timecode: String::new(),
            edit_rate: format.rate.to_string(),
            tracks: format.tracks.iter().map(ToString::to_string).collect(),
            picture_tracks: format.tracks.iter().filter(|track| track.is_picture()).count() as u32,
            sound_channels: format.tracks.iter().fold(0, |sum, track| match track.media {
                Media::Sound { channels, .. } => sum.saturating_add(channels),
                _ => sum,
            }),
            umid: identity.material_umid().iter().map(|byte| format!("{byte:02x}")).collect(),
            started: format!("{:.3}", Timestamp::try_from(first.arrival).unwrap_or_default()),
            bytes: 0,
            xxh64: None,
            damaged: Vec::new(),
        };
        let writer = FileWriter::new(&first, identity);
        let mut created = TakeFile { file, path, take, writer, pending: Vec::new(), last: first.clone(), report };
        created.push(first);
        Ok(created)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn continues_with(&self, take: &Take, unit: &Unit) -> bool {
        *take == *self.take && unit.follows(&self.last)
    }

    pub(crate) fn push(&mut self, unit: Arc<Unit>) {
        self.pending.extend(self.writer.push(&unit));
        self.report.add_unit(unit.is_stand_in);
        self.last = unit;
    }

    /// Hands all that was pushed to the kernel.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        append(&mut self.file, &std::mem::take(&mut self.pending)).trying_to("write", &self.path)
    }

    /// The footer is on disk before the header says that the file is closed, and the report comes last.
    pub(crate) fn close(
        mut self,
        footer: Option<&Header>,
        generic: &GenericStreams,
    ) -> Result<(PathBuf, Report), Error> {
        self.flush()?;
        let TakeFile { mut file, path, writer, last, mut report, .. } = self;
        let closing = writer.finish(footer, generic);
        append(&mut file, &closing.tail).and_then(|()| file.sync_data()).trying_to("write", &path)?;
        file.write_all_at(&Klv::concat(&closing.header), 0)
            .and_then(|()| file.sync_data())
            .trying_to("write", &path)?;

        report.bytes = file.metadata().trying_to("read", &path)?.len();
        report.last_timecode = last.timecode.to_string();
        report.end_timecode = last.timecode.plus(1).to_string();
        report.write(&path)?;
        Ok((path, report))
    }
}

fn create_unused(stem: &Path) -> Result<(File, PathBuf), Error> {
    stem.parent().map_or(Ok(()), |folder| fs::create_dir_all(folder).trying_to("create", folder))?;
    let mut copy = 1;
    loop {
        let mut path = stem.to_owned();
        path.as_mut_os_string().push(if copy == 1 { ".mxf".into() } else { format!("_{copy}.mxf") });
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
