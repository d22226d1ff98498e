//! The MXF Live set (MXF Live 6.1 and 6.3).

use super::graph::{MetadataGraph, SetId};
use super::identity::{Identity, UidRole};
use super::model::{class, property};
use crate::fields::unsigned;
use crate::label;

/// How a sender divides its stream (MXF Live 5.1.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamingMode {
    /// One header and one footer; the flags change in repeated headers.
    Continuous = 0,
    /// A footer and a new header wherever interest changes.
    Segmented = 1,
    /// Only the segments of interest are sent.
    Intermittent = 2,
}

impl StreamingMode {
    /// The mode with the spec's number `code`.
    pub fn from_code(code: u64) -> Option<StreamingMode> {
        let modes = [
            StreamingMode::Continuous,
            StreamingMode::Segmented,
            StreamingMode::Intermittent,
        ];
        modes.into_iter().find(|&mode| mode as u64 == code)
    }
}

/// The items of the MXF Live set, each of which is optional.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LiveFlags {
    /// Whether the sender wants this part recorded.
    pub interest: Option<bool>,
    /// 0 from a camera, 1 from a file, and one more for each relay.
    pub generation: Option<u32>,
    /// Whether this stream rules the others.
    pub primary: Option<bool>,
    /// How the stream is divided.
    pub mode: Option<StreamingMode>,
}

impl LiveFlags {
    pub(super) fn read(metadata: &MetadataGraph) -> Option<LiveFlags> {
        let set = metadata
            .sets
            .iter()
            .find(|set| set.key.is(&label::LIVE_SET))?;
        // The tags are dynamic, and a sender may number them anew in each repetition.
        let item = |wanted| {
            let named = |tag| {
                metadata
                    .primer
                    .get(tag)
                    .is_some_and(|label| label.is(wanted))
            };
            set.items
                .iter()
                .find(|(tag, _)| named(tag))
                .and_then(|(_, value)| unsigned(value))
        };
        Some(LiveFlags {
            interest: item(&label::LIVE_INTEREST).map(|flag| flag != 0),
            generation: item(&label::LIVE_GENERATION).and_then(|index| index.try_into().ok()),
            primary: item(&label::LIVE_PRIMARY).map(|flag| flag != 0),
            mode: item(&label::LIVE_MODE).and_then(StreamingMode::from_code),
        })
    }

    pub(super) fn write(&self, metadata: &mut MetadataGraph, identity: &Identity) {
        let existing = metadata
            .sets
            .iter()
            .position(|set| set.key.is(&label::LIVE_SET));
        let set = existing.unwrap_or_else(|| add_live_set(metadata, identity));
        let items = [
            (
                label::LIVE_INTEREST,
                self.interest.map(|flag| vec![flag.into()]),
            ),
            (
                label::LIVE_GENERATION,
                self.generation.map(|index| index.to_be_bytes().to_vec()),
            ),
            (
                label::LIVE_PRIMARY,
                self.primary.map(|flag| vec![flag.into()]),
            ),
            (label::LIVE_MODE, self.mode.map(|mode| vec![mode as u8])),
        ];
        for (label, value) in items {
            let Some(tag) = metadata.assign_tag(label) else {
                continue;
            };
            match value {
                Some(value) => metadata.sets[set].put_tag(tag, &value),
                None => metadata.sets[set].items.retain(|(other, _)| *other != tag),
            }
        }
    }
}

/// Adds an empty MXF Live set, on a static track of the material package.
fn add_live_set(metadata: &mut MetadataGraph, identity: &Identity) -> SetId {
    let uid = |part| identity.uid(UidRole::LiveTrack, part);
    let added = metadata.add_track(
        metadata.material,
        class::STATIC_TRACK,
        class::DM_SEGMENT,
        label::DESCRIPTIVE_DEFINITION,
        [0, 1, 2].map(uid),
    );
    let set_uid = uid(3);
    metadata.put(added.component, property::DM_FRAMEWORK, &set_uid);
    metadata.append(metadata.preface, property::DM_SCHEMES, label::LIVE_SCHEME.0);
    metadata.add(label::LIVE_SET, set_uid, &[])
}
