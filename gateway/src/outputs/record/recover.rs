//! Finishes the recordings that a crash left open.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use mxf_recorder::{Catalog, Recovery, Report};
use tracing::{error, info, warn};

use crate::support::log::printable;

/// Works through `files` for as long as `goes_on` says. Gives the counts of those finished and of
/// failures.
pub(crate) fn recover_all(
    catalog: &Catalog,
    files: Vec<PathBuf>,
    goes_on: impl Fn() -> bool,
    on_finished: impl Fn(&Path, &Report),
) -> (usize, usize) {
    let mut finished = 0;
    let mut failures = 0;
    for path in files {
        // A report may have outlived its recording.
        if !path.exists() {
            continue;
        }
        if !goes_on() {
            break;
        }
        let name = printable(&path.to_string_lossy());
        let errors = match mxf_recorder::recover(&path) {
            Ok(Recovery::Finished(report)) => {
                finished += 1;
                info!(
                    "recovered {name}: {} frames from {}",
                    report.frames, report.start_timecode
                );
                on_finished(&path, &report);
                catalog.add(vec![(path, *report)], SystemTime::now())
            }
            Ok(other) => {
                log_unfinished(&name, &other);
                Vec::new()
            }
            Err(error) => vec![error],
        };
        for cause in &errors {
            error!("{cause}");
        }
        if !errors.is_empty() {
            failures += 1;
        }
    }
    (finished, failures)
}

fn log_unfinished(name: &str, recovery: &Recovery) {
    match recovery {
        Recovery::SetAside => {
            warn!("{name} does not start with a whole frame, and now has the extension `unusable`")
        }
        Recovery::InUse => info!("{name} is left alone: another process is writing it"),
        Recovery::Foreign => warn!(
            "{name} is left alone: it is unfinished, but not known to be a recording of mxfgw"
        ),
        _ => {}
    }
}
