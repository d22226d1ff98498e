//! What a stream holds, and where it departs from MXF Live 5.1.1.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::index::IndexSegment;
use crate::metadata::Header;
use crate::partition::{Partition, PartitionKind};
use crate::reader::{Ending, Event, Layout, LayoutItem};
use crate::time::Timecode;
use crate::unit::Unit;

/// Display offsets kept for the index to be checked against: more than any partition has.
const REMEMBERED_UNITS: usize = 1 << 20;
const LONGEST_PARTITION_SECONDS: u64 = 61;

/// Sums up a [`Reader`](crate::Reader)'s events.
#[derive(Default)]
#[non_exhaustive]
pub struct Survey {
    /// The latest header.
    pub header: Option<Arc<Header>>,
    /// The timecodes of the first and the last unit.
    pub span: Option<(Timecode, Timecode)>,
    /// Edit units read.
    pub units: u64,
    /// Those that decoding can start at.
    pub key_units: u64,
    /// Bytes in them.
    pub essence_bytes: u64,
    /// Header partitions, and joins that were not at one.
    pub segments: u64,
    /// Partitions of every kind.
    pub partitions: u64,
    /// Each fault and departure, with how often it occurred. It names the first place only.
    pub findings: Vec<(String, u64)>,
    finding_kinds: Vec<&'static str>,
    segment: SurveyedSegment,
    /// Positions at which a repeated header stood, whose units have not come yet.
    header_positions: VecDeque<u64>,
    /// Whether each recent unit is shown elsewhere than it is stored.
    reordered: VecDeque<bool>,
}

#[derive(Default)]
struct SurveyedSegment {
    /// Whether the stream's rules apply: a closed header partition means a finished file.
    is_live: bool,
    partition: Partition,
    offset: u64,
    /// The position of the segment's first unit, unless we joined later.
    first: Option<u64>,

    units_before_partition: u64,
    units_before_header: u64,
    last_start: Option<Timecode>,
    expects_index: bool,
    expects_header: bool,
    has_footer: bool,
    expects_random_index: bool,
}

impl Survey {
    /// Takes the reader's next event.
    pub fn add(&mut self, event: &Event) {
        match event {
            Event::Header(header) => self.add_header(header),
            Event::Unit(unit) => self.add_unit(unit),
            Event::Layout(Layout(LayoutItem::Partition {
                pack,
                offset,
                units_before,
            })) => {
                self.add_partition(pack, *offset, *units_before);
            }
            Event::Layout(Layout(LayoutItem::Index(segment))) => self.add_index(segment),
            Event::Layout(Layout(LayoutItem::RandomIndex)) => {
                self.segment.expects_random_index = false
            }
            Event::End(ending) => self.add_ending(ending),
            Event::Fault(fault) => self.note(fault.kind(), || fault.to_string()),
            Event::Generic(_) | Event::Doubt(..) | Event::Foreseen(_) | Event::Held(_) => {}
        }
    }

    /// No more events will come.
    pub fn finish(&mut self) {
        if self.segment.expects_random_index {
            self.segment.expects_random_index = false;
            self.note_departure("no RIP follows the footer");
        }
    }

    fn add_ending(&mut self, ending: &Ending) {
        let lacks_duration = match ending {
            Ending::Footer(Some(footer)) => footer.duration().is_none(),
            Ending::Footer(None) => true,
            Ending::BrokenOff => false,
        };
        if self.segment.is_live && lacks_duration {
            self.note_departure(
                "the footer does not repeat the header metadata with final durations",
            );
        }
        self.segment.last_start = None;
    }

    fn add_header(&mut self, header: &Arc<Header>) {
        // A stream that was converted from another container has no layout to judge.
        if self.partitions == 0 {
            self.segments += u64::from(self.segment.last_start.is_none());
            self.segment.last_start = Some(header.start());
            self.header = Some(header.clone());
            return;
        }
        let state = &mut self.segment;
        let stands_still = state.last_start == Some(header.start())
            && state.units_before_partition > state.units_before_header;
        if state.last_start.is_none() {
            self.segments += 1;
            state.is_live =
                !(state.partition.kind == PartitionKind::Header && state.partition.is_closed());
        }
        state.last_start = Some(header.start());
        state.units_before_header = state.units_before_partition;
        state.expects_header = false;
        if self.header_positions.back() != Some(&state.units_before_partition) {
            self.header_positions
                .push_back(state.units_before_partition);
        }
        self.header = Some(header.clone());
        let is_live = state.is_live;
        let is_op1a = state.partition.pattern.0[12..14] == [1, 1];
        if is_live && header.flags().is_none() {
            self.note_departure("the header metadata has no MXF Live set");
        }
        if is_live && header.duration().is_some() {
            self.note_departure("a duration is not -1 outside the footer");
        }
        if is_live && stands_still {
            self.note_departure("a repeated header's timecode does not advance");
        }
        if !is_op1a {
            self.note_departure("the operational pattern is not OP1a");
        }
    }

    fn add_unit(&mut self, unit: &Unit) {
        let starts_partition = self
            .header_positions
            .pop_front_if(|start| *start <= self.units)
            .is_some();
        if starts_partition && !unit.picture.is_key() {
            self.note_departure("the essence after a header does not start a GOP");
        }
        let first = self.span.map_or(unit.timecode, |(first, _)| first);
        self.span = Some((first, unit.timecode));
        self.units += 1;
        self.key_units += u64::from(unit.picture.is_key());
        self.essence_bytes += unit.size() as u64;
        if self.reordered.len() == REMEMBERED_UNITS {
            self.reordered.pop_front();
        }
        self.reordered.push_back(unit.picture.display_offset != 0);
    }

    fn add_partition(&mut self, pack: &Partition, offset: u64, units_before: u64) {
        self.partitions += 1;
        let units = units_before.saturating_sub(self.segment.units_before_partition);
        let base = self
            .header
            .as_ref()
            .map_or(u64::MAX, |header| header.format().rate.rounded().into());
        if self.segment.is_live && units / base > LONGEST_PARTITION_SECONDS {
            self.note_departure("a partition is longer than 60 seconds");
        }
        if pack.kind == PartitionKind::Header {
            self.finish();
            self.segment = SurveyedSegment {
                first: Some(units_before),
                ..SurveyedSegment::default()
            };
        } else if units > 0 {
            self.segment.expects_index = true;
            self.segment.expects_header = true;
        }
        let state = &mut self.segment;
        let is_footer = pack.kind == PartitionKind::Footer;
        let lacks_index = state.expects_index && (pack.index_bytes == 0 || is_footer);
        let lacks_header = state.expects_header && pack.has_essence() && pack.header_bytes == 0;
        state.partition = pack.clone();
        state.offset = offset;
        state.units_before_partition = units_before;
        state.has_footer = is_footer;
        state.expects_random_index = is_footer && state.is_live;
        state.expects_index = false;
        if !state.is_live {
            return;
        }
        if lacks_index {
            self.note_departure("no body partition with an index follows an essence partition");
        }
        if lacks_header {
            self.note_departure(
                "no header metadata is repeated before an essence partition, \
                 so it cannot be joined",
            );
        }
        if is_footer && pack.index_bytes == 0 {
            self.note_departure("the footer does not repeat the index");
        }
    }

    /// FFmpeg 5.1 writes zero for every temporal offset of H.264.
    fn add_index(&mut self, segment: &IndexSegment) {
        let state = &self.segment;
        let start = match state.first {
            Some(first) => first.checked_add_signed(segment.start),
            None if state.has_footer => None,
            // After a late join, an index is taken to cover the units just before it.
            None => state
                .units_before_partition
                .checked_sub(segment.entries.len() as u64),
        };
        let Some(start) = start else {
            return;
        };
        let Some(skipped) = start.checked_sub(self.units - self.reordered.len() as u64) else {
            return;
        };
        // A picture that is not shown in its own place leaves that place to another.
        let mut pairs = self
            .reordered
            .iter()
            .skip(skipped as usize)
            .zip(&segment.entries);
        if pairs.any(|(&reordered, entry)| reordered != (entry.temporal_offset != 0)) {
            self.note_departure("the index's temporal offsets disagree with the bitstream");
        }
    }

    fn note_departure(&mut self, what: &'static str) {
        let offset = self.segment.offset;
        self.note(what, || format!("at byte {offset}: {what}"));
    }

    fn note(&mut self, kind: &'static str, text: impl FnOnce() -> String) {
        match self.finding_kinds.iter().position(|&known| known == kind) {
            Some(index) => self.findings[index].1 += 1,
            None => {
                self.finding_kinds.push(kind);
                self.findings.push((text(), 1));
            }
        }
    }
}
