//! Header metadata: the sender's sets, what they say, and the edits that a new file or stream needs.

mod build;
mod format;
mod geometry;
mod graph;
mod identity;
mod import;
mod live;
mod look;
mod merge;
mod model;
mod pcm;
mod raster;
mod rebase;
mod set;

pub use build::DataTrack;
pub use format::{Codec, Format, Media, Track};
pub use geometry::{Extent, Geometry, Scan};
pub use identity::Identity;
pub use live::{LiveFlags, StreamingMode};
pub use look::Colour;
pub use merge::Merge;
pub use raster::{Packing, Raster};
pub(crate) use rebase::Span;

use crate::fault::Cause;
use crate::fields::batch_items;
use crate::label::{self, Ul};
use crate::time::Timecode;
use crate::triplet::Klv;
use graph::Metadata;
use model::{class, property};

/// One repetition of a stream's header metadata.
#[derive(Debug)]
pub struct Header {
    metadata: Metadata,
    format: Format,
    flags: Option<LiveFlags>,
    start: Timecode,
    /// The material and the file package's start timecodes, as they came.
    stated_starts: [Option<i64>; 2],
    left_out: Vec<String>,
}

impl Header {
    /// Reads a primer and the sets that follow it. `previous` is the header that it repeats, if any.
    pub(crate) fn parse_after(
        triplets: &[Klv],
        previous: Option<&Header>,
    ) -> Result<Header, Cause> {
        let mut metadata = Metadata::parse(triplets)?;
        let stated_starts = metadata.stated_starts();
        previous
            .into_iter()
            .for_each(|previous| metadata.keep_timecodes_in_step(previous.stated_starts));
        Ok(Header {
            stated_starts,
            ..Header::from_metadata(metadata)?
        })
    }

    fn from_metadata(metadata: Metadata) -> Result<Header, Cause> {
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

    /// For a header that a [`Merge`] made: the tracks that it left out, in words.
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
        self.metadata
            .essence_track_ids()
            .into_iter()
            .find_map(|id| {
                let track = &self.metadata.sets[id];
                let duration = self
                    .metadata
                    .child(track, property::SEQUENCE)?
                    .position(property::DURATION)
                    .filter(|&duration| duration >= 0)?;
                Some(
                    track
                        .rate(property::EDIT_RATE)?
                        .rescale(duration, self.format.rate),
                )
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
}
