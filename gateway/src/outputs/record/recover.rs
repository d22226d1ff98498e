//! Finishes the recordings that a crash left open.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use mxf_recorder::{Catalog, Recovery, Report};
use tracing::{error, info, warn};

use crate::support::log;

/// Works through `files` for as long as `goes_on` says. Gives the counts of those finished and of failures.
pub(crate) fn recover_all(
    catalog: &Catalog,
    files: Vec<PathBuf>,
    goes_on: impl Fn() -> bool,
    on_finished: impl Fn(&Path, &Report),
) -> (usize, usize) {
    let (mut finished, mut failures) = (0, 0);
    // A report may have outlived its recording.
    for path in files
        .into_iter()
        .filter(|path| path.exists())
        .take_while(|_| goes_on())
    {
        let name = log::printable(&path.to_string_lossy());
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
                match other {
                    Recovery::SetAside => {
                        warn!(
                            "{name} does not start with a whole frame, and now has the extension `unusable`"
                        )
                    }
                    Recovery::InUse => info!("{name} is left alone: another process is writing it"),
                    Recovery::Foreign => {
                        warn!(
                            "{name} is left alone: it is unfinished, but not known to be a recording of mxfgw"
                        )
                    }
                    _ => {}
                }
                Vec::new()
            }
            Err(error) => vec![error],
        };
        errors.iter().for_each(|cause| error!("{cause}"));
        failures += usize::from(!errors.is_empty());
    }
    (finished, failures)
}
