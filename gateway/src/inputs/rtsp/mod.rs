#![allow(dead_code, unused)]
use anyhow::{Result, bail};

use super::transport::Transport;
use crate::config::RtspAddress;

pub(super) fn open(address: &RtspAddress) -> Result<Box<dyn Transport>> {
    bail!("not yet")
}
