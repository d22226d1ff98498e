#![allow(dead_code, unused)]
use anyhow::{Result, bail};

use super::transport::Transport;

/// It starts nothing until it is first read, since a reload opens inputs just to try them.
pub(super) fn open(command: &[String]) -> Result<Box<dyn Transport>> {
    bail!("not yet")
}
