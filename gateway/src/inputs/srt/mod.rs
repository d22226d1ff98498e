#![allow(dead_code, unused)]
use anyhow::{Result, bail};

use super::transport::Transport;
use crate::config::SrtAddress;

pub(super) fn open(address: &SrtAddress) -> Result<Box<dyn Transport>> {
    bail!("not yet")
}
