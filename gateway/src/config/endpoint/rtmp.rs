#![allow(dead_code, unused)]
use super::address::Address;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RtmpAddress {
    pub address: Address,
}

impl RtmpAddress {
    /// Reads what follows the scheme. The error never quotes a secret.
    pub(super) fn parse(text: &str) -> Result<RtmpAddress, String> {
        Err("not yet".into())
    }
}
