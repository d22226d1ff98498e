#![allow(dead_code, unused)]
use anyhow::{Result, bail};

use super::transport::Transport;
use crate::config::RtmpAddress;

pub(super) fn open(address: &RtmpAddress) -> Result<Box<dyn Transport>> {
    bail!("not yet")
}
