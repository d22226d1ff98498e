#![allow(dead_code, unused)]
use super::address::Address;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SrtAddress {
    pub address: Address,
}

impl SrtAddress {
    /// Reads what follows the scheme. The error never quotes a secret.
    pub(super) fn parse(text: &str) -> Result<SrtAddress, String> {
        Err("not yet".into())
    }

    /// Whether an input opens the port.
    pub(super) fn is_listener(&self) -> bool {
        true
    }
}
