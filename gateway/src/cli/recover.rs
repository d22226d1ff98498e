//! `mxfgw recover`: finishes the recordings that a crash left open.

use std::path::Path;

use anyhow::{Result, ensure};
use mxf_recorder::{Catalog, recordings};

use crate::outputs::recover_all;
use crate::support::log;

pub(super) fn recover(folder: &Path) -> Result<()> {
    let (finished, failures) = recover_all(
        &Catalog::new(folder),
        recordings(folder)?,
        || true,
        |_, _| {},
    );
    ensure!(
        failures == 0,
        "{failures} files in {} could not be finished",
        folder.display()
    );
    log::print(&format!("{finished} recordings finished"))
}
