//! `mxfgw check-config`: a config file, with its secrets and certificates.

use std::path::Path;

use anyhow::Result;

use crate::app;
use crate::config::{ConfigSource, Overrides};
use crate::support::log;

pub(super) fn check_config(path: &Path) -> Result<()> {
    let source = ConfigSource::new(Some(path.into()), Overrides::default())?;
    app::check(&source)?;
    log::print(&format!("{}: ok", path.display()))
}
