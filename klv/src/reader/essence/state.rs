//! What is known of one format's essence, and which keys belong to it.

use std::sync::Arc;
use std::time::SystemTime;

use crate::label::{self, Ul};
use crate::metadata::Header;
use crate::picture::{PictureParser, ReorderBuffer};
use crate::reader::conceal::Concealer;
use crate::reader::framer::ResyncContext;
use crate::reader::options::Options;
use crate::reader::package::PackageAssembler;
use crate::reader::timeline::Timeline;
use crate::time::Timecode;

/// Bytes 5 and 6 of an essence element's key.
const ESSENCE_ELEMENT: [u8; 2] = [0x01, 0x02];

/// A unit that has been announced before it was known to be whole.
#[derive(Clone, Copy)]
pub(super) struct ForeseenUnit {
    pub timecode: Timecode,
    pub display_offset: i32,
}

pub(in crate::reader) struct EssenceReader {
    pub(super) header: Arc<Header>,
    pub(super) body_sid: Option<u32>,
    pub(super) is_unnumbered: bool,
    /// Whether a segment is under way.
    pub(super) is_open: bool,
    /// Whether the segment's first unit is still to come.
    pub(super) opens_segment: bool,
    /// Whether there has been a break since the last header.
    pub(super) has_break: bool,
    /// Whether a header may have been lost in such a break.
    pub(super) is_header_stale: bool,
    /// Units from the header before the last to the last.
    pub(super) header_interval: Option<i64>,
    pub(super) has_key_frame: bool,
    pub(super) has_concealed: bool,
    /// Whether a package has lacked an element since the last header.
    pub(super) has_short_package: bool,
    /// Whether the sender is known to leave some elements out.
    pub(super) is_sparse: bool,
    pub(super) assembler: PackageAssembler,
    pub(super) timeline: Timeline,
    pub(super) concealer: Concealer,
    pub(super) parser: PictureParser,
    pub(super) reorder: ReorderBuffer,
    pub(super) foresees: bool,
    /// The open package, once it has been foreseen.
    pub(super) foreseen: Option<ForeseenUnit>,
    /// Whether the timecode has been jammed since the last unit was made.
    pub(super) is_jam_ahead: bool,
    /// Whether a jam waits for the end of the run of pictures that is being yielded.
    pub(super) is_jam_due: bool,
    /// The timecode and arrival of the last unit yielded, unless the stream has broken off since.
    pub(super) last_yielded: Option<(Timecode, SystemTime)>,
    /// The timecode of the last unit yielded, while its run of pictures has more to come.
    pub(super) inside_run: Option<Timecode>,
}

impl ResyncContext for EssenceReader {
    fn knows(&self, key: &Ul) -> bool {
        key.is_partition()
            || key.is(&label::PRIMER)
            || key.is(&label::RANDOM_INDEX)
            || self.is_content(key)
    }

    fn is_unnumbered(&self) -> bool {
        self.is_unnumbered
    }

    fn wants_torn(&self) -> bool {
        self.concealer.wants_spares()
    }
}

impl EssenceReader {
    pub(in crate::reader) fn new(
        header: Arc<Header>,
        opens_segment: bool,
        options: &Options,
    ) -> EssenceReader {
        EssenceReader {
            body_sid: header.body_sid(),
            is_unnumbered: options.is_unnumbered,
            is_open: true,
            opens_segment,
            has_break: false,
            is_header_stale: false,
            header_interval: None,
            has_key_frame: false,
            has_concealed: false,
            has_short_package: false,
            is_sparse: false,
            assembler: PackageAssembler::default(),
            timeline: Timeline::new(
                &header,
                !opens_segment,
                options.max_gap,
                options.is_unnumbered,
            ),
            concealer: Concealer::default(),
            parser: PictureParser::default(),
            reorder: ReorderBuffer::default(),
            foresees: options.foresees,
            foreseen: None,
            is_jam_ahead: false,
            is_jam_due: false,
            last_yielded: None,
            inside_run: None,
            header,
        }
    }

    /// The format has changed, but the pictures may go on under the parameter sets that `former`
    /// has read.
    pub(in crate::reader) fn take_over_from(&mut self, former: EssenceReader) {
        self.parser = former.parser;
    }

    pub(in crate::reader) fn header(&self) -> &Header {
        &self.header
    }

    pub(in crate::reader) fn is_open(&self) -> bool {
        self.is_open
    }

    /// Whether `key` is that of one of this essence's elements, in whatever partition.
    pub(in crate::reader) fn is_content(&self, key: &Ul) -> bool {
        let tracks = &self.header.format().tracks;
        let has_track =
            || key.0[4..6] == ESSENCE_ELEMENT && tracks.iter().any(|track| track.holds(key));
        self.assembler.pattern.contains(key)
            || (key.is_system_item() && self.concealer.wants_spares())
            || has_track()
    }

    pub(in crate::reader) fn body_sid(&mut self) -> u32 {
        *self.body_sid.get_or_insert(1)
    }

    /// Whether the stream `sid` is the essence. If the metadata does not say, the first one met is.
    pub(in crate::reader) fn is_in_stream(&mut self, sid: u32) -> bool {
        sid != 0 && *self.body_sid.get_or_insert(sid) == sid
    }
}
