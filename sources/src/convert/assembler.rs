//! Puts each slot's picture, sound and data together as a unit.

use std::collections::VecDeque;
use std::sync::Arc;

use mxf_klv::{
    Conversion, EssenceTrack, Header, Klv, PictureFormat, Rate, Timecode, TimecodeSource, Ul, Unit,
};

use super::data::TimedQueue;
use super::frame::{Converted, Frame, StatedTimecode};
use super::schedule::Slot;
use super::sound_lock::SoundFormat;
use super::tracks::{SourceTrack, TrackContent, WAIT_FOR_SLOW};
use crate::anc::AncFrame;
use crate::label::Label;
use crate::packet::Time;

/// A header, and what it was made from.
struct Layout {
    /// Each stored track, with its place in the program; `None` for the picture.
    tracks: Vec<(Option<usize>, EssenceTrack)>,
    header: Arc<Header>,
    keys: Vec<Ul>,
}

/// What a segment's units are made from, besides its slots.
pub(super) struct Material<'a> {
    pub rate: Rate,
    pub picture: Option<&'a PictureFormat>,
    pub tracks: &'a mut [SourceTrack],
    pub timecodes: &'a mut TimedQueue<Label>,
}

/// Makes the units of one segment.
#[derive(Default)]
pub(super) struct Assembler {
    layout: Option<Layout>,
    pub frames: i64,
    samples: Vec<i32>,
    has_reported_anc: bool,
}

impl Assembler {
    /// Makes the units of one run of slots. The tracks can change only between runs.
    pub(super) fn assemble(
        &mut self,
        run: Vec<Slot>,
        material: &mut Material<'_>,
        out: &mut VecDeque<Converted>,
    ) {
        let Some(first) = run.first() else { return };
        let Some(layout) = self.layout_from(first.start, run.len(), material) else {
            return;
        };
        for slot in run {
            let frame = self.frame_for(slot, &layout, material, out);
            out.push_back(Converted::Frame(Box::new(frame)));
            self.frames += 1;
        }
        self.layout = Some(layout);
    }

    fn layout_from(
        &mut self,
        start: Time,
        frames: usize,
        material: &mut Material<'_>,
    ) -> Option<Layout> {
        let reach = if self.frames == 0 {
            WAIT_FOR_SLOW
        } else {
            material.rate.duration_of(frames as i64).as_nanos() as Time
        };
        let mut tracks = Vec::new();
        if let Some(format) = material.picture {
            tracks.push((None, EssenceTrack::Picture(format.clone())));
        }
        for (place, track) in material.tracks.iter_mut().enumerate() {
            if let Some(stored) = track.stored_as(start, reach) {
                tracks.push((Some(place), stored));
            }
        }
        // A content package has its sound before its data (ST 379-2, 6.2).
        tracks.sort_by_key(|(_, track)| matches!(track, EssenceTrack::Data(_)));
        if let Some(known) = self.layout.take()
            && known.tracks == tracks
        {
            return Some(known);
        }
        let stored: Vec<_> = tracks.iter().map(|(_, track)| track.clone()).collect();
        let (header, keys) = Header::for_essence(&stored, material.rate)?;
        Some(Layout {
            tracks,
            header: Arc::new(header),
            keys,
        })
    }

    fn frame_for(
        &mut self,
        slot: Slot,
        layout: &Layout,
        material: &mut Material<'_>,
        out: &mut VecDeque<Converted>,
    ) -> Frame {
        let rate = material.rate;
        let period = rate.duration_of(1).as_nanos() as Time;
        // A second field's data is half a frame late, and any may be a little early.
        let data_end = slot.start + period * 3 / 4;
        let data_start = if self.frames == 0 {
            data_end - period
        } else {
            Time::MIN
        };
        let timecode = layout.header.start().plus(self.frames);
        let mut unit = Unit::new(layout.header.clone(), timecode, Vec::new(), slot.arrival);
        let mut conversion = Conversion::default();
        for ((place, stored), &key) in layout.tracks.iter().zip(&layout.keys) {
            let content = place.map(|place| &mut material.tracks[place].content);
            let value = match (content, stored) {
                (
                    Some(TrackContent::Sound(sound)),
                    &EssenceTrack::Sound {
                        sample_rate,
                        channels,
                    },
                ) => {
                    let format = SoundFormat {
                        sample_rate,
                        channels: channels as usize,
                    };
                    let count = samples_in(self.frames, rate, sample_rate);
                    let is_first = self.frames == 0;
                    self.samples.clear();
                    let lock = &mut sound.lock;
                    let done = lock.read(format, slot.start, count, is_first, &mut self.samples);
                    conversion.sound_filled = conversion.sound_filled.max(done.filled);
                    conversion.sound_dropped = conversion.sound_dropped.max(done.dropped);
                    conversion.sound_stretched = conversion.sound_stretched.max(done.stretched);
                    unit.is_damaged |= done.is_damaged;
                    as_24_bits(&self.samples).into()
                }
                (Some(TrackContent::Anc(coding, queue)), _) => {
                    let mut packets = AncFrame::default();
                    queue.forget_before(data_start);
                    while let Some((_, payload)) = queue.pop_before(data_end) {
                        if let Err(problem) = packets.add(*coding, &payload) {
                            self.report_anc(problem, timecode, out);
                        }
                    }
                    packets.into_element().value
                }
                (Some(TrackContent::Klv(queue)), _) => {
                    let mut triplets = Vec::new();
                    if self.frames == 0 {
                        queue.forget_before(data_start);
                    }
                    while let Some((_, payload)) = queue.pop_before(data_end) {
                        triplets.extend_from_slice(&payload);
                    }
                    triplets.into()
                }
                _ => {
                    let picture = slot.picture.as_ref();
                    picture.map(|it| it.data.clone()).unwrap_or_default()
                }
            };
            unit.elements.push(Klv::new(key, value));
        }
        if let Some(picture) = &slot.picture {
            unit.picture = picture.properties;
            unit.is_damaged |= picture.is_damaged;
            conversion.is_picture_filled = picture.is_padding;
        }
        unit.conversion = Some(conversion);
        let from_container = container_timecode(material.timecodes, slot.start, period);
        let timecode = match slot.timecode {
            Some(stated) if stated.source == TimecodeSource::Sei => Some(stated),
            from_picture => from_container.or(from_picture),
        };
        Frame { unit, timecode }
    }

    fn report_anc(&mut self, problem: &str, at: Timecode, out: &mut VecDeque<Converted>) {
        if !self.has_reported_anc {
            self.has_reported_anc = true;
            let text = format!("in the ancillary data of frame {}: {problem}", at.frames());
            out.push_back(Converted::Warning { kind: "anc", text });
        }
    }
}

/// The latest label up to the frame at `start`.
fn container_timecode(
    timecodes: &mut TimedQueue<Label>,
    start: Time,
    period: Time,
) -> Option<StatedTimecode> {
    let labels = std::iter::from_fn(|| timecodes.pop_before(start + period / 2));
    let (time, label) = labels.last()?;
    let frames_before = (start - time.unwrap_or(start) + period / 2) / period;
    Some(StatedTimecode {
        source: TimecodeSource::Container,
        label,
        frames_before: frames_before.try_into().ok()?,
    })
}

/// At 30000/1001 the count differs from frame to frame, and must add up.
fn samples_in(frame: i64, rate: Rate, sample_rate: u32) -> usize {
    let Some(sample_rate) = Rate::new(sample_rate, 1) else {
        return 0;
    };
    (rate.rescale(frame + 1, sample_rate) - rate.rescale(frame, sample_rate)) as usize
}

fn as_24_bits(samples: &[i32]) -> Vec<u8> {
    let top_bytes = samples.iter().map(|sample| {
        let [_, low, middle, high] = sample.to_le_bytes();
        [low, middle, high]
    });
    top_bytes.collect::<Vec<_>>().into_flattened()
}
