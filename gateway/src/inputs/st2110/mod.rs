#![allow(dead_code, unused)]
use anyhow::{Result, bail};

use super::transport::Transport;
use crate::config::St2110Session;

pub(super) fn open(session: &St2110Session) -> Result<Box<dyn Transport>> {
    bail!("not yet")
}
