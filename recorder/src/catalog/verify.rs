//! Checks a recording's structure, and its size, length and checksum against its report.

use std::path::Path;
use std::time::SystemTime;

use mxf_klv::{FileCheck, Reader};

use super::checksum::checksum;
use crate::error::Error;
use crate::store::{Damage, Report};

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
    let mut reader = Reader::default();
    let mut check = FileCheck::default();
    let sum = checksum(path, |bytes| {
        reader.push(bytes, SystemTime::UNIX_EPOCH);
        check_events(&mut reader, &mut check);
        progress(bytes.len());
    });
    reader.finish();
    check_events(&mut reader, &mut check);

    match (sum, report_if_any(path)) {
        (Ok(sum), Ok(report)) => judge(check, &sum, report.as_ref()),
        (Err(error), _) | (_, Err(error)) => Verdict::Faulty(error.to_string()),
    }
}

fn check_events(reader: &mut Reader, check: &mut FileCheck) {
    while let Some(event) = reader.next_event() {
        check.add(&event);
    }
}

fn report_if_any(recording: &Path) -> Result<Option<Report>, Error> {
    if !recording.with_extension("json").exists() {
        return Ok(None);
    }
    Report::of(recording).map(Some)
}

fn judge(check: FileCheck, sum: &str, report: Option<&Report>) -> Verdict {
    let stated_sum = report.and_then(|report| report.xxh64.as_deref());
    if let Some(stated) = stated_sum
        && stated != sum
    {
        return Verdict::Faulty(format!(
            "it has changed: its checksum is {sum}, and was {stated}"
        ));
    }
    let listed = report.map_or(&[][..], |report| &report.damaged);
    let unlisted = unlisted_damage(&check, listed);
    let units = match check.finish() {
        Ok(units) => units,
        Err(problem) => return Verdict::Faulty(problem),
    };
    if report.is_some_and(|report| report.frames != units) {
        return Verdict::Faulty(format!(
            "it holds {units} frames, which is not what its report says"
        ));
    }
    if let Some(first) = unlisted.first() {
        return Verdict::Faulty(format!(
            "{} pictures cannot be decoded, from frame {first} on, and no report lists them as \
             damaged",
            unlisted.len()
        ));
    }
    if stated_sum.is_some() {
        Verdict::Sound(units)
    } else {
        Verdict::Unsummed(units)
    }
}

/// The positions of the pictures that cannot be decoded, and are not in `listed`.
fn unlisted_damage(check: &FileCheck, listed: &[Damage]) -> Vec<u64> {
    let is_listed = |unit: &u64| {
        let positions = |run: &Damage| run.first..run.first.saturating_add(run.count);
        listed.iter().any(|run| positions(run).contains(unit))
    };
    let undecodable = check.undecodable().iter().cloned().flatten();
    undecodable.filter(|unit| !is_listed(unit)).collect()
}
