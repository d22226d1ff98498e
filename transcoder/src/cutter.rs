//! Gathers one track's samples into segments, and gives out each chunk as soon as it is full.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use crate::boxes::{self, Fragment, Room, Sample};
use crate::output::Output;
use crate::segment::{Chunk, Outline, Period, Segment, longest_for};
use crate::track::Track;

/// Where a segment starts.
#[derive(Clone, Copy)]
pub(crate) struct Cut {
    pub number: u64,
    pub time: i64,
    /// Where its video starts, in this track's ticks.
    pub video_time: i64,
    /// As in [`Outline`].
    pub trail: i64,
}

struct Open {
    outline: Outline,
    planned_ends: [i64; 2],
    /// The end of the samples that are in `chunks`.
    sent_to: i64,
    chunks: Vec<Bytes>,
    fragment: Option<Fragment>,
}

impl Open {
    fn end(&self) -> i64 {
        self.outline.time + self.outline.duration
    }
}

pub(crate) struct Cutter {
    period: Arc<Period>,
    pub track: Arc<Track>,
    run: u64,
    /// Whether `prft` gives arrivals, which differ from box to box.
    states_arrivals: bool,
    /// Whether the open segment is kept from everyone.
    pub is_hidden: bool,
    /// `emsg` boxes for the next chunk.
    pub messages: Vec<u8>,
    open: Option<Open>,
    room: Room,
}

impl Cutter {
    pub(crate) fn new(
        period: &Arc<Period>,
        track: &Arc<Track>,
        run: u64,
        states_arrivals: bool,
    ) -> Cutter {
        Cutter {
            period: period.clone(),
            track: track.clone(),
            run,
            states_arrivals,
            is_hidden: false,
            messages: Vec::new(),
            open: None,
            room: Room::default(),
        }
    }

    /// The open segment's number, and its end so far.
    pub(crate) fn place(&self) -> Option<(u64, i64)> {
        self.open
            .as_ref()
            .map(|open| (open.outline.number, open.end()))
    }

    pub(crate) fn cut(
        &mut self,
        Cut {
            number,
            time,
            video_time,
            trail,
        }: Cut,
        out: &mut Vec<Output>,
    ) {
        self.close(false, out);
        let step = i64::from(self.track.sample_duration).max(1);
        let planned_ends = [1, 2].map(|count| {
            let length = video_time
                + self
                    .track
                    .timescale
                    .count_in(count * self.period.timing.segment)
                - time;
            time + (length + step - 1) / step * step
        });
        let outline = Outline {
            number,
            time,
            trail,
            run: self.run,
            ..Outline::default()
        };
        self.open = Some(Open {
            outline,
            planned_ends,
            sent_to: time,
            chunks: Vec::new(),
            fragment: None,
        });
    }

    /// A sample without bytes is a lost picture: the one before is shown for longer.
    pub(crate) fn push(&mut self, sample: Sample, arrival: SystemTime, out: &mut Vec<Output>) {
        let first = self
            .open
            .as_ref()
            .and_then(|open| open.fragment.as_ref()?.first());
        if first
            .is_some_and(|first| first.is_filler != sample.is_filler && !sample.parts.is_empty())
        {
            self.write_chunk(out);
        }
        let (
            Some(open),
            Track {
                timescale,
                sample_duration,
                ..
            },
        ) = (&mut self.open, &*self.track)
        else {
            return;
        };
        let time = open.end();
        open.outline.duration += i64::from(sample.duration);
        open.outline.is_filler |= sample.is_filler;
        if !sample.parts.is_empty() {
            let wall = if self.states_arrivals {
                arrival
            } else {
                SystemTime::UNIX_EPOCH + timescale.duration_of(time)
            };
            let reference = self
                .track
                .is_media()
                .then_some((wall, self.states_arrivals));
            open.fragment
                .get_or_insert_with(|| Fragment::new(time, reference, self.room))
                .push(sample);
        } else if let Some(fragment) = &mut open.fragment {
            fragment.prolong(sample.duration);
        }
        // HLS lists a segment that is over its target as several, which have to be chunks.
        let timing = &self.period.timing;
        let longest = timescale.count_in(timing.part.unwrap_or(longest_for(timing.target)));
        let is_full = open.end() + i64::from(*sample_duration) - open.sent_to > longest;
        if self.track.is_media()
            && (is_full || (timing.part.is_some() && open.end() == open.planned_ends[0]))
        {
            self.write_chunk(out);
        }
    }

    pub(crate) fn close(&mut self, is_last: bool, out: &mut Vec<Output>) {
        self.write_chunk(out);
        if let Some(Open {
            outline,
            mut chunks,
            ..
        }) = self.open.take().filter(|open| !open.chunks.is_empty())
        {
            if std::mem::take(&mut self.is_hidden) {
                return;
            }
            let data = if chunks.len() == 1 {
                chunks.remove(0)
            } else {
                chunks.concat().into()
            };
            out.push(Output::Segment(
                self.segment(Outline { is_last, ..outline }, data),
            ));
        }
    }

    fn write_chunk(&mut self, out: &mut Vec<Output>) {
        let Some(mut open) = self.open.take() else {
            return;
        };
        if open.end() > open.sent_to {
            let (fragment, number) = (open.fragment.take(), open.outline.number);
            let first = fragment.as_ref().and_then(Fragment::first);
            let (is_independent, is_filler) =
                first.map_or((false, false), |first| (first.is_sync, first.is_filler));
            let start = if open.chunks.is_empty() {
                boxes::segment_type(false, false)
            } else {
                Vec::new()
            };
            // Receivers take any moof's number for the segment's.
            let finished = fragment
                .map(|fragment| {
                    fragment.finish(start, &std::mem::take(&mut self.messages), number as u32)
                })
                .transpose()
                .unwrap_or_else(|error| {
                    out.push(Output::Warning(format!(
                        "segment {number} could not be written: {error}"
                    )));
                    None
                });
            let (data, room) = finished.unwrap_or_default();
            self.room = room;
            let chunk = Chunk {
                time: open.sent_to,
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
            open.sent_to = chunk.end;
            open.outline.chunks.push(chunk);
            open.chunks.push(data);
        }
        self.open = Some(open);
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
