//! Gathers one track's samples into segments, and gives out each chunk as soon as it is full.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use crate::boxes::{self, Fragment, Sample};
use crate::packager::Output;
use crate::track::{Chunk, Period, Segment, Track};

/// Where a segment starts.
#[derive(Clone, Copy)]
pub(crate) struct Cut {
    pub number: u64,
    pub time: i64,
    /// Where its video starts, in this track's ticks.
    pub video_time: i64,
}

struct Open {
    cut: Cut,
    /// The end of all its samples, and of those that are in `chunks`.
    end: i64,
    sent_to: i64,
    chunks: Vec<Bytes>,
    fragment: Option<Fragment>,
}

pub(crate) struct Cutter {
    period: Arc<Period>,
    track: Arc<Track>,
    run: u64,
    /// A sample's usual duration.
    step: i64,
    open: Option<Open>,
}

impl Cutter {
    pub(crate) fn new(period: &Arc<Period>, track: &Arc<Track>, run: u64, step: i64) -> Cutter {
        Cutter { period: period.clone(), track: track.clone(), run, step: step.max(1), open: None }
    }

    /// The open segment's number, and its end so far.
    pub(crate) fn place(&self) -> Option<(u64, i64)> {
        self.open.as_ref().map(|open| (open.cut.number, open.end))
    }

    pub(crate) fn cut(&mut self, cut: Cut, out: &mut Vec<Output>) {
        self.close(false, out);
        self.open = Some(Open { cut, end: cut.time, sent_to: cut.time, chunks: Vec::new(), fragment: None });
    }

    /// A sample without bytes is a lost picture: the one before is shown for longer.
    pub(crate) fn push(&mut self, sample: Sample, arrival: SystemTime, out: &mut Vec<Output>) {
        let longest = self.period.chunk_frames.map(|frames| self.ticks(frames));
        let Some(open) = &mut self.open else { return };
        let time = open.end;
        open.end += i64::from(sample.duration);
        if !sample.parts.is_empty() {
            open.fragment.get_or_insert(Fragment { time, arrival, samples: Vec::new() }).samples.push(sample);
        } else if let Some(before) = open.fragment.as_mut().and_then(|fragment| fragment.samples.last_mut()) {
            before.duration += sample.duration;
        }
        if longest.is_some_and(|longest| open.end + self.step - open.sent_to > longest) {
            self.write_chunk(out);
        }
    }

    pub(crate) fn close(&mut self, is_last: bool, out: &mut Vec<Output>) {
        self.write_chunk(out);
        if let Some(open) = self.open.take().filter(|open| !open.chunks.is_empty()) {
            let mut data = boxes::segment_type(is_last);
            data.reserve_exact(open.chunks.iter().map(Bytes::len).sum());
            open.chunks.iter().for_each(|chunk| data.extend_from_slice(chunk));
            out.push(Output::Segment(Segment { is_last, ..self.segment(&open, data.into()) }));
        }
    }

    fn ticks(&self, frames: i64) -> i64 {
        self.period.rate.rescale(frames, self.track.timescale)
    }

    fn write_chunk(&mut self, out: &mut Vec<Output>) {
        let Some(mut open) = self.open.take() else { return };
        if let Some(fragment) = open.fragment.take() {
            let Cut { number, time, video_time } = open.cut;
            let is_chunked = self.period.chunk_frames.is_some();
            // It has to rise from chunk to chunk, and may wrap.
            let sequence = if is_chunked { number << 8 | open.chunks.len() as u64 } else { number };
            match fragment.to_chunk(sequence as u32) {
                Ok(data) if is_chunked => {
                    let planned_ends = [1, 2].map(|count| {
                        let length = video_time + self.ticks(count * self.period.segment_frames) - time;
                        time + (length + self.step - 1) / self.step * self.step
                    });
                    let is_independent = fragment.samples[0].is_sync;
                    let chunk = Chunk { time: open.sent_to, end: open.end, is_independent, planned_ends };
                    let served = match open.chunks.is_empty() {
                        true => [&boxes::segment_type(false), &data[..]].concat().into(),
                        false => data.clone(),
                    };
                    out.push(Output::Chunk(Segment { chunk: Some(chunk), ..self.segment(&open, served) }));
                    open.chunks.push(data);
                }
                Ok(data) => open.chunks.push(data),
                Err(error) => out.push(Output::Warning(format!("segment {number} could not be written: {error}"))),
            }
            open.sent_to = open.end;
        }
        self.open = Some(open);
    }

    fn segment(&self, open: &Open, data: Bytes) -> Segment {
        Segment {
            period: self.period.clone(),
            track: self.track.clone(),
            number: open.cut.number,
            data,
            is_last: false,
            time: open.cut.time,
            duration: open.end - open.cut.time,
            run: self.run,
            chunk: None,
        }
    }
}
