//! One repetition of the header metadata, and what it says.

use std::time::SystemTime;

use super::format::Format;
use super::graph::MetadataGraph;
use super::identity::Identity;
use super::live::LiveFlags;
use super::model::{class, property};
use super::rebase::{StatedStarts, UnitSpan};
use crate::fault::Cause;
use crate::fields::{batch_items, utf16};
use crate::index::IndexTable;
use crate::label::{self, Ul};
use crate::time::Timecode;
use crate::triplet::Klv;

/// Gives instance UIDs to the sets that relabelling adds.
const RELABEL_SEED: u128 = 0x7a52d1e4_0c6b_4f39_9d17_000000000000;

/// One repetition of a stream's header metadata.
#[derive(Debug)]
pub struct Header {
    pub(super) metadata: MetadataGraph,
    pub(super) format: Format,
    flags: Option<LiveFlags>,
    start: Timecode,
    /// The start timecodes as they came, before they were put in step.
    stated_starts: StatedStarts,
    pub(super) left_out: Vec<String>,
}

impl Header {
    /// Reads a primer and the sets that follow it. `previous` is the header that it repeats, if
    /// any.
    pub(crate) fn parse_after(
        triplets: &[Klv],
        previous: Option<&Header>,
    ) -> Result<Header, Cause> {
        let mut metadata = MetadataGraph::parse(triplets)?;
        let stated_starts = metadata.stated_starts();
        if let Some(previous) = previous {
            metadata.keep_timecodes_in_step(previous.stated_starts);
        }
        Ok(Header {
            stated_starts,
            ..Header::from_metadata(metadata)?
        })
    }

    pub(super) fn from_metadata(metadata: MetadataGraph) -> Result<Header, Cause> {
        let format = Format::read(&metadata)?;
        Ok(Header {
            flags: LiveFlags::read(&metadata),
            start: metadata.first_timecode(format.rate),
            stated_starts: metadata.stated_starts(),
            left_out: Vec::new(),
            format,
            metadata,
        })
    }

    /// This header with other `flags`, and with another start timecode and clip name where they are
    /// given.
    pub fn relabelled(
        &self,
        flags: LiveFlags,
        start: Option<Timecode>,
        clip_name: Option<&str>,
    ) -> Header {
        let mut metadata = self.metadata.clone();
        let identity = Identity::new(RELABEL_SEED.to_be_bytes(), SystemTime::UNIX_EPOCH);
        flags.write(&mut metadata, &identity);
        if let Some(start) = start {
            metadata.restart_timecode(self.format.rate, start);
        }
        if let Some(name) = clip_name {
            metadata.put(metadata.material, property::PACKAGE_NAME, &utf16(name));
        }
        Header {
            stated_starts: metadata.stated_starts(),
            metadata,
            format: self.format.clone(),
            flags: Some(flags),
            start: start.unwrap_or(self.start),
            left_out: self.left_out.clone(),
        }
    }

    /// The edit rate and the tracks.
    pub fn format(&self) -> &Format {
        &self.format
    }

    /// The MXF Live set; a plain OP1a stream has none.
    pub fn flags(&self) -> Option<LiveFlags> {
        self.flags
    }

    /// The timecode that this header gives the first unit stored after it.
    pub fn start(&self) -> Timecode {
        self.start
    }

    /// For a header that a [`Merge`](crate::Merge) made: the tracks that it left out, in words.
    pub fn left_out(&self) -> &[String] {
        &self.left_out
    }

    /// The material package's name.
    pub fn clip_name(&self) -> Option<String> {
        self.metadata
            .material_package()
            .text(property::PACKAGE_NAME)
    }

    /// The company and product that last wrote the metadata.
    pub fn product(&self) -> Option<String> {
        let identification = self
            .metadata
            .children(self.metadata.preface(), property::IDENTIFICATIONS)
            .last()?;
        let names =
            [property::COMPANY_NAME, property::PRODUCT_NAME].map(|name| identification.text(name));
        Some(names.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }

    /// Whether units under both headers can share a file.
    pub fn same_format(&self, other: &Header) -> bool {
        std::ptr::eq(self, other) || self.format == other.format
    }

    /// The units that the metadata says are stored, if it says.
    pub(crate) fn duration(&self) -> Option<i64> {
        let tracks = self.metadata.essence_track_ids();
        tracks.into_iter().find_map(|id| {
            let track = &self.metadata.sets[id];
            let sequence = self.metadata.child(track, property::SEQUENCE)?;
            let duration = sequence.position(property::DURATION)?;
            if duration < 0 {
                return None;
            }
            let track_rate = track.rate(property::EDIT_RATE)?;
            Some(track_rate.rescale(duration, self.format.rate))
        })
    }

    pub(crate) fn identity(&self) -> Option<Identity> {
        Identity::of(&self.metadata)
    }

    /// The stream that holds the essence, if the metadata says.
    pub(crate) fn body_sid(&self) -> Option<u32> {
        self.metadata
            .all(class::CONTAINER_DATA)
            .find_map(|data| data.number(property::BODY_SID).filter(|&sid| sid > 0))
    }

    /// The stream that holds the index, if the metadata says.
    pub(crate) fn index_sid(&self) -> Option<u32> {
        self.metadata
            .all(class::CONTAINER_DATA)
            .find_map(|data| data.number(property::INDEX_SID).filter(|&sid| sid > 0))
    }

    /// The sender's OP1a label with its qualifiers, or ours if it named another pattern.
    pub(crate) fn pattern(&self) -> Ul {
        let stated = self.metadata.preface().label(property::OPERATIONAL_PATTERN);
        stated
            .filter(|pattern| pattern.shares(&label::OP1A, 14))
            .unwrap_or(label::OP1A)
    }

    pub(crate) fn containers(&self) -> Vec<Ul> {
        let labels = self
            .metadata
            .preface()
            .get(property::ESSENCE_CONTAINERS)
            .unwrap_or_default();
        batch_items(labels).filter_map(Ul::from_slice).collect()
    }
    /// Units stored ahead of the first one shown.
    pub(crate) fn precharge(&self) -> u32 {
        self.metadata
            .origin(self.format.rate)
            .try_into()
            .unwrap_or(0)
    }

    /// The sender's metadata, edited to describe `span` under `identity`. All other sets and items
    /// stay as they are.
    pub(crate) fn rebased(
        &self,
        span: UnitSpan,
        identity: &Identity,
        table: &IndexTable,
        flags: Option<LiveFlags>,
    ) -> Vec<Klv> {
        let mut metadata = self.metadata.clone();
        identity.claim(&mut metadata);
        metadata.put(
            metadata.preface,
            property::OPERATIONAL_PATTERN,
            &self.pattern().0,
        );
        metadata.link_essence(identity, table);
        if metadata.timecode_track().is_none() {
            metadata.add_timecode_track(identity, self.format.rate, self.start);
        }
        metadata.retime(self.format.rate, span.first.since(self.start), span);
        if let Some(flags) = flags {
            flags.write(&mut metadata, identity);
        }
        metadata.to_triplets()
    }
}
