//! One local set of header metadata.

use bytes::Bytes;

use super::model::{Class, Property, property};
use crate::fields::{
    BER_LENGTHS, SHORT_LENGTHS, from_utf16, local_items, put_local_item, unsigned,
};
use crate::label::Ul;
use crate::time::Rate;
use crate::triplet::Klv;

/// Positions beyond this are nonsense, and would overflow our sums.
const POSITION_LIMIT: i64 = 1 << 48;

pub(super) type Uid = [u8; 16];

/// A set's items in the sender's order, known or not.
#[derive(Clone, Debug)]
pub(super) struct LocalSet {
    pub key: Ul,
    pub items: Vec<(u16, Bytes)>,
}

impl LocalSet {
    /// `None` if `klv` is not a well-formed local set.
    pub(super) fn parse(klv: &Klv) -> Option<LocalSet> {
        let coding = klv.key.0[5];
        if klv.key.0[4] != 0x02 || ![SHORT_LENGTHS, BER_LENGTHS].contains(&coding) {
            return None;
        }
        // Copied so that a header does not keep a whole receive buffer alive.
        Some(LocalSet {
            key: klv.key,
            items: local_items(coding, &Bytes::copy_from_slice(&klv.value))?,
        })
    }

    pub(super) fn to_klv(&self) -> Klv {
        let mut value = Vec::new();
        for (tag, item) in &self.items {
            put_local_item(&mut value, self.key.0[5], *tag, item);
        }
        Klv::new(self.key, value)
    }

    pub(super) fn is(&self, class: Class) -> bool {
        self.key.0[8..] == class.key().0[8..]
    }

    pub(super) fn by_tag(&self, wanted: u16) -> Option<&[u8]> {
        self.items
            .iter()
            .find(|(tag, _)| *tag == wanted)
            .map(|(_, value)| &value[..])
    }

    pub(super) fn put_tag(&mut self, tag: u16, value: &[u8]) {
        let value = Bytes::copy_from_slice(value);
        match self.items.iter_mut().find(|(other, _)| *other == tag) {
            Some((_, old_value)) => *old_value = value,
            None => self.items.push((tag, value)),
        }
    }

    pub(super) fn get(&self, property: Property) -> Option<&[u8]> {
        self.by_tag(property.tag)
    }

    pub(super) fn uid(&self) -> Option<Uid> {
        self.get(property::INSTANCE_UID)?.try_into().ok()
    }

    pub(super) fn number(&self, property: Property) -> Option<u32> {
        unsigned(self.get(property)?)?.try_into().ok()
    }

    /// A Position or a Length.
    pub(super) fn position(&self, property: Property) -> Option<i64> {
        let position = unsigned(self.get(property)?)? as i64;
        Some(position.clamp(-POSITION_LIMIT, POSITION_LIMIT))
    }

    pub(super) fn rate(&self, property: Property) -> Option<Rate> {
        Rate::from_bytes(self.get(property)?)
    }

    pub(super) fn label(&self, property: Property) -> Option<Ul> {
        Ul::from_slice(self.get(property)?)
    }

    pub(super) fn text(&self, property: Property) -> Option<String> {
        let text = from_utf16(self.get(property)?);
        if text.is_empty() { None } else { Some(text) }
    }
}
