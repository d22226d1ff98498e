//! Gathers one track's samples into segments, and gives out each chunk as soon as it is full.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use crate::boxes::{self, ChunkCapacity, Fragment, ProducerTime, Sample};
use crate::output::Output;
use crate::segment::{Chunk, Outline, Period, Segment, Timing, max_duration_for};
use crate::track::Track;

/// The open segment's number, and its end so far.
#[derive(PartialEq)]
pub(crate) struct WritePosition {
    pub number: u64,
    pub end: i64,
}

/// Where a segment starts.
#[derive(Clone, Copy)]
pub(crate) struct SegmentStart {
    pub number: u64,
    pub time: i64,
    /// Where its video starts, in this track's ticks.
    pub video_time: i64,
    /// As in [`Outline`].
    pub trail: i64,
}

struct OpenSegment {
    outline: Outline,
    /// Where it and the next segment will end, if the input goes on as it has.
    planned_ends: [i64; 2],
    /// The end of the samples that are in `chunks`.
    written_to: i64,
    chunks: Vec<Bytes>,
    fragment: Option<Fragment>,
}

impl OpenSegment {
    fn end(&self) -> i64 {
        self.outline.end()
    }

    fn first_unwritten(&self) -> Option<&Sample> {
        self.fragment.as_ref()?.first()
    }

    fn is_chunk_complete(&self, track: &Track, timing: &Timing) -> bool {
        // HLS lists a segment that is over its target as several, which have to be chunks.
        let longest = timing.part.unwrap_or(max_duration_for(timing.target));
        let length_with_next = self.end() + i64::from(track.sample_duration) - self.written_to;
        let is_full = length_with_next > track.timescale.count_in(longest);
        is_full || (timing.part.is_some() && self.end() == self.planned_ends[0])
    }
}

pub(crate) struct SegmentWriter {
    period: Arc<Period>,
    pub track: Arc<Track>,
    /// As in [`Outline`].
    run: u64,
    /// Whether `prft` gives arrivals, which differ from box to box.
    states_arrivals: bool,
    /// Whether the open segment is dropped instead of given out.
    pub is_hidden: bool,
    /// `emsg` boxes for the next chunk.
    pub messages: Vec<u8>,
    open: Option<OpenSegment>,
    capacity: ChunkCapacity,
}

impl SegmentWriter {
    pub(crate) fn new(
        period: &Arc<Period>,
        track: &Arc<Track>,
        run: u64,
        states_arrivals: bool,
    ) -> SegmentWriter {
        SegmentWriter {
            period: period.clone(),
            track: track.clone(),
            run,
            states_arrivals,
            is_hidden: false,
            messages: Vec::new(),
            open: None,
            capacity: ChunkCapacity::default(),
        }
    }

    /// `None` if no segment is open.
    pub(crate) fn position(&self) -> Option<WritePosition> {
        let open = self.open.as_ref()?;
        Some(WritePosition {
            number: open.outline.number,
            end: open.end(),
        })
    }

    /// Closes the open segment, and opens one at `start`.
    pub(crate) fn start_segment(&mut self, start: SegmentStart, out: &mut Vec<Output>) {
        self.close(false, out);
        let outline = Outline {
            number: start.number,
            time: start.time,
            trail: start.trail,
            run: self.run,
            ..Outline::default()
        };
        self.open = Some(OpenSegment {
            outline,
            planned_ends: [1, 2].map(|count| self.planned_end(start, count)),
            written_to: start.time,
            chunks: Vec::new(),
            fragment: None,
        });
    }

    /// The first sample boundary at or after the end of `count` video segments from `start`.
    fn planned_end(&self, start: SegmentStart, count: u32) -> i64 {
        let step = i64::from(self.track.sample_duration).max(1);
        let video_duration = count * self.period.timing.segment;
        let video_end = start.video_time + self.track.timescale.count_in(video_duration);
        let length = video_end - start.time;
        start.time + (length + step - 1) / step * step
    }

    /// A sample without bytes is a lost picture: the one before is shown for longer.
    pub(crate) fn push(&mut self, sample: Sample, arrival: SystemTime, out: &mut Vec<Output>) {
        let is_lost = sample.parts.is_empty();
        // A chunk is either all filler or has none.
        if !is_lost
            && let Some(open) = &self.open
            && let Some(first) = open.first_unwritten()
            && first.is_filler != sample.is_filler
        {
            self.write_chunk(out);
        }
        let Some(open) = &mut self.open else { return };
        let time = open.end();
        open.outline.duration += i64::from(sample.duration);
        open.outline.is_filler |= sample.is_filler;
        if !is_lost {
            let fragment = open.fragment.get_or_insert_with(|| {
                let producer_time = producer_time(&self.track, time, arrival, self.states_arrivals);
                Fragment::new(time, producer_time, self.capacity)
            });
            fragment.push(sample);
        } else if let Some(fragment) = &mut open.fragment {
            fragment.prolong(sample.duration);
        }
        if self.track.is_media() && open.is_chunk_complete(&self.track, &self.period.timing) {
            self.write_chunk(out);
        }
    }

    pub(crate) fn close(&mut self, is_last: bool, out: &mut Vec<Output>) {
        self.write_chunk(out);
        let Some(mut open) = self.open.take() else {
            return;
        };
        if open.chunks.is_empty() {
            return;
        }
        if self.is_hidden {
            self.is_hidden = false;
            return;
        }
        let data = if open.chunks.len() == 1 {
            open.chunks.remove(0)
        } else {
            open.chunks.concat().into()
        };
        open.outline.is_last = is_last;
        out.push(Output::Segment(self.segment(open.outline, data)));
    }

    fn write_chunk(&mut self, out: &mut Vec<Output>) {
        let Some(mut open) = self.open.take_if(|open| open.end() > open.written_to) else {
            return;
        };
        let first = open.first_unwritten();
        let is_independent = first.is_some_and(|first| first.is_sync);
        let is_filler = first.is_some_and(|first| first.is_filler);
        let data = self.encode_fragment(&mut open, out);
        let chunk = Chunk {
            time: open.written_to,
            end: open.end(),
            size: data.len(),
            is_independent,
            is_filler,
        };
        if self.period.timing.part.is_some() && self.track.is_media() && !self.is_hidden {
            let outline = Outline {
                chunks: vec![chunk],
                planned_ends: Some(open.planned_ends),
                ..open.outline.clone()
            };
            out.push(Output::Segment(self.segment(outline, data.clone())));
        }
        open.written_to = chunk.end;
        open.outline.chunks.push(chunk);
        open.chunks.push(data);
        self.open = Some(open);
    }

    /// Takes the unwritten samples as a chunk's bytes, which are empty if all pictures were lost.
    fn encode_fragment(&mut self, open: &mut OpenSegment, out: &mut Vec<Output>) -> Bytes {
        self.capacity = ChunkCapacity::default();
        let Some(fragment) = open.fragment.take() else {
            return Bytes::new();
        };
        let prefix = if open.chunks.is_empty() {
            boxes::segment_type(false, false)
        } else {
            Vec::new()
        };
        let messages = std::mem::take(&mut self.messages);
        // Receivers take any moof's number for the segment's.
        let number = open.outline.number;
        match fragment.finish(prefix, &messages, number as u32) {
            Ok((data, capacity)) => {
                self.capacity = capacity;
                data
            }
            Err(error) => {
                let warning = format!("segment {number} could not be written: {error}");
                out.push(Output::Warning(warning));
                Bytes::new()
            }
        }
    }

    fn segment(&self, outline: Outline, data: Bytes) -> Segment {
        Segment {
            period: self.period.clone(),
            track: self.track.clone(),
            outline,
            data,
        }
    }
}

/// What `prft` is to say of a chunk that starts at `time`. Only video and audio have one.
fn producer_time(
    track: &Track,
    time: i64,
    arrival: SystemTime,
    states_arrivals: bool,
) -> Option<ProducerTime> {
    if !track.is_media() {
        return None;
    }
    let wall_clock = if states_arrivals {
        arrival
    } else {
        SystemTime::UNIX_EPOCH + track.timescale.duration_of(time)
    };
    Some(ProducerTime {
        wall_clock,
        is_arrival: states_arrivals,
    })
}
