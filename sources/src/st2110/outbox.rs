//! What a flow has made, in its own time, until it has a place on the timeline.

use bytes::Bytes;
use smpte2110_rtp::Flow;

use super::clock::{Stamp, own_time};
use crate::packet::{Item, Packet};

const MAX_ITEMS: usize = 4096;
const MAX_BYTES: usize = 128 << 20;

pub(super) struct Outbox {
    track: usize,
    name: String,
    clock_rate: u32,
    items: Vec<Item>,
    bytes: usize,
}

impl Outbox {
    pub(super) fn new(track: usize, flow: &Flow) -> Outbox {
        Outbox {
            track,
            name: flow.to_string(),
            clock_rate: flow.clock_rate,
            items: Vec::new(),
            bytes: 0,
        }
    }

    pub(super) fn packet(&mut self, stamp: Stamp, data: impl Into<Bytes>, is_damaged: bool) {
        let time = own_time(stamp.ticks, self.clock_rate);
        let mut packet = Packet::new(self.track, time, data.into(), stamp.arrival);
        packet.is_damaged = is_damaged;
        self.bytes += packet.data.len();
        self.items.push(Item::Packet(packet));
    }

    pub(super) fn loss(&mut self) {
        self.items.push(Item::Loss(self.track));
    }

    /// `predicate` goes on from the flow's name.
    pub(super) fn warn(&mut self, kind: &'static str, predicate: String) {
        let text = format!("{} {predicate}", self.name);
        self.items.push(Item::Warning { kind, text });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.items.len() >= MAX_ITEMS || self.bytes >= MAX_BYTES
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = Item> {
        self.bytes = 0;
        self.items.drain(..)
    }
}
