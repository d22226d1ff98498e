//! The ST 2110 flows that an SDP file describes.

use smpte2110_rtp::Flow;

use super::address::Address;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct St2110Session {
    /// Every leg of every flow, in the order of `flows`.
    pub addresses: Vec<Address>,
    pub flows: Vec<Flow>,
}
