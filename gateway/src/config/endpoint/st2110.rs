#![allow(dead_code, unused)]
use super::address::Address;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct St2110Session {
    /// Every leg of every flow.
    pub addresses: Vec<Address>,
}
