//! What a stream holds, and where it departs from MXF Live 5.1.1.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::index::IndexSegment;
use crate::metadata::Header;
use crate::partition::{Partition, PartitionKind, status};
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
    segment: SegmentState,
    /// Positions at which a repeated header stood, whose units have not come yet.
    starts: VecDeque<u64>,
    /// Whether each recent unit is shown elsewhere than it is stored.
    reordered: VecDeque<bool>,
}

#[derive(Default)]
struct SegmentState {
    /// Whether the stream's rules apply: a closed header partition means a finished file.
    live: bool,
    partition: Partition,
    offset: u64,
    /// The position of the segment's first unit, unless we joined later.
    first: Option<u64>,
    /// Units before the current partition, and before the last header metadata.
    partition_at: u64,
    header_at: u64,
    last_start: Option<Timecode>,
    owes_index: bool,
    owes_header: bool,
    has_footer: bool,
    owes_random_index: bool,
}

impl Survey {
    /// Takes the reader's next event.
    pub fn add(&mut self, event: &Event) {
        match event {
            Event::Header(header) => self.add_header(header),
            Event::Unit(unit) => self.add_unit(unit),
            Event::Layout(Layout(LayoutItem::Partition { pack, offset, units_before })) => {
                self.add_partition(pack, *offset, *units_before);
            }
            Event::Layout(Layout(LayoutItem::Index(segment))) => self.add_index(segment),
            Event::Layout(Layout(LayoutItem::RandomIndex)) => self.segment.owes_random_index = false,
            Event::End(ending) => {
                let lacks_duration = matches!(ending, Ending::Footer(footer) if footer.as_ref().is_none_or(|footer| footer.duration().is_none()));
                if self.segment.live && lacks_duration {
                    self.depart("the footer does not repeat the header metadata with final durations");
                }
                self.segment.last_start = None;
            }
            Event::Fault(fault) => self.note(fault.kind(), || fault.to_string()),
            Event::Generic(_) | Event::Doubt(..) | Event::Foreseen(_) | Event::Held(_) => {}
        }
    }

    /// No more events will come.
    pub fn finish(&mut self) {
        if std::mem::take(&mut self.segment.owes_random_index) {
            self.depart("no RIP follows the footer");
        }
    }

    fn add_header(&mut self, header: &Arc<Header>) {
        let state = &mut self.segment;
        let stands_still = state.last_start == Some(header.start()) && state.partition_at > state.header_at;
        if state.last_start.replace(header.start()).is_none() {
            self.segments += 1;
            state.live = !(state.partition.kind == PartitionKind::Header && state.partition.is_closed());
        }
        (state.header_at, state.owes_header) = (state.partition_at, false);
        if self.starts.back() != Some(&state.partition_at) {
            self.starts.push_back(state.partition_at);
        }
        self.header = Some(header.clone());
        let live = state.live;
        let departures = [
            (live && header.flags().is_none(), "the header metadata has no MXF Live set"),
            (live && header.duration().is_some(), "a duration is not -1 outside the footer"),
            (live && stands_still, "a repeated header's timecode does not advance"),
            (state.partition.pattern.0[12..14] != [1, 1], "the operational pattern is not OP1a"),
        ];
        departures.into_iter().filter(|(departs, _)| *departs).for_each(|(_, what)| self.depart(what));
    }

    fn add_unit(&mut self, unit: &Unit) {
        let starts_partition = self.starts.pop_front_if(|start| *start <= self.units).is_some();
        if starts_partition && !unit.picture.is_key() {
            self.depart("the essence after a header does not start a GOP");
        }
        self.span = Some((self.span.map_or(unit.timecode, |(first, _)| first), unit.timecode));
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
        let units = units_before.saturating_sub(self.segment.partition_at);
        let base = self.header.as_ref().map_or(u64::MAX, |header| header.format().rate.rounded().into());
        if self.segment.live && units / base > LONGEST_PARTITION_SECONDS {
            self.depart("a partition is longer than 60 seconds");
        }
        if pack.kind == PartitionKind::Header {
            self.finish();
            self.segment = SegmentState { first: Some(units_before), ..SegmentState::default() };
        } else if units > 0 {
            (self.segment.owes_index, self.segment.owes_header) = (true, true);
        }
        let state = &mut self.segment;
        (state.partition, state.offset, state.partition_at) = (pack.clone(), offset, units_before);
        let is_footer = pack.kind == PartitionKind::Footer;
        (state.has_footer, state.owes_random_index) = (is_footer, is_footer && state.live);
        let has_essence = pack.body_sid != 0 && pack.status != status::GENERIC_STREAM;
        let lacks_index = std::mem::take(&mut state.owes_index) && (pack.index_bytes == 0 || is_footer);
        let departures = [
            (lacks_index, "no body partition with an index follows an essence partition"),
            (
                has_essence && state.owes_header && pack.header_bytes == 0,
                "no header metadata is repeated before an essence partition, so it cannot be joined",
            ),
            (is_footer && pack.index_bytes == 0, "the footer does not repeat the index"),
        ];
        let live = state.live;
        departures.into_iter().filter(|(departs, _)| live && *departs).for_each(|(_, what)| self.depart(what));
    }

    /// FFmpeg 5.1 writes zero for every temporal offset of H.264.
    fn add_index(&mut self, segment: &IndexSegment) {
        let state = &self.segment;
        let just_before = || state.partition_at.checked_sub(segment.entries.len() as u64).filter(|_| !state.has_footer);
        let Some(start) = state.first.map_or_else(just_before, |first| first.checked_add_signed(segment.start)) else {
            return;
        };
        let Some(skipped) = start.checked_sub(self.units - self.reordered.len() as u64) else {
            return;
        };
        // A picture that is not shown in its own place leaves that place to another.
        let mut pairs = self.reordered.iter().skip(skipped as usize).zip(&segment.entries);
        if pairs.any(|(&reordered, entry)| reordered != (entry.temporal_offset != 0)) {
            self.depart("the index's temporal offsets disagree with the bitstream");
        }
    }

    fn depart(&mut self, what: &'static str) {
        let offset = self.segment.offset;
        self.note(what, || format!("at byte {offset}: {what}"));
    }

    fn note(&mut self, kind: &'static str, text: impl FnOnce() -> String) {
        match self.finding_kinds.iter().position(|&known| known == kind) {
            Some(at) => self.findings[at].1 += 1,
            None => {
                self.finding_kinds.push(kind);
                self.findings.push((text(), 1));
            }
        }
    }
}
