#![allow(dead_code, unused)]
use super::address::Address;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RtspAddress {
    pub address: Address,
}

impl RtspAddress {
    /// Reads what follows the scheme. The error never quotes a secret.
    pub(super) fn parse(text: &str) -> Result<RtspAddress, String> {
        Err("not yet".into())
    }
}
