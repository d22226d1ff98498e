//! Checks a recording's structure, and its size, length and checksum against its report.

use std::path::Path;
use std::time::SystemTime;

use mxf_klv::{FileCheck, Reader};

use super::checksum::checksum;
use crate::store::Report;

/// What was found.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// A finished file of this many units, with the checksum that its report gives.
    Sound(u64),
    /// A finished file of this many units, and no checksum to hold it to.
    Unsummed(u64),
    /// What is wrong.
    Faulty(String),
}

/// Reads the file once. `progress` is told of each piece's size.
pub fn verify(path: &Path, mut progress: impl FnMut(usize)) -> Verdict {
    let (mut reader, mut check) = (Reader::default(), FileCheck::default());
    let mut judge =
        |reader: &mut Reader| std::iter::from_fn(|| reader.next_event()).for_each(|event| check.add(&event));
    let sum = checksum(path, |bytes| {
        reader.push(bytes, SystemTime::UNIX_EPOCH);
        judge(&mut reader);
        progress(bytes.len());
    });
    reader.finish();
    judge(&mut reader);

    let report = path.with_extension("json").exists().then(|| Report::of(path)).transpose();
    let (sum, report) = match sum.and_then(|sum| Ok((sum, report?))) {
        Ok(both) => both,
        Err(error) => return Verdict::Faulty(error.to_string()),
    };
    let stated = report.as_ref().and_then(|report| report.xxh64.as_ref());
    let listed = report.as_ref().map_or(&[][..], |report| &report.damaged);
    let is_listed =
        |unit: &u64| listed.iter().any(|run| (run.first..run.first.saturating_add(run.count)).contains(unit));
    let unlisted: Vec<u64> = check.undecodable().iter().cloned().flatten().filter(|unit| !is_listed(unit)).collect();
    match (check.finish(), stated) {
        (_, Some(stated)) if *stated != sum => {
            Verdict::Faulty(format!("it has changed: its checksum is {sum}, and was {stated}"))
        }
        (Err(problem), _) => Verdict::Faulty(problem),
        (Ok(units), _) if report.as_ref().is_some_and(|report| report.frames != units) => {
            Verdict::Faulty(format!("it holds {units} frames, which is not what its report says"))
        }
        (Ok(_), _) if !unlisted.is_empty() => Verdict::Faulty(format!(
            "{} pictures cannot be decoded, from frame {} on, and no report lists them as damaged",
            unlisted.len(),
            unlisted[0]
        )),
        (Ok(units), Some(_)) => Verdict::Sound(units),
        (Ok(units), None) => Verdict::Unsummed(units),
    }
}
