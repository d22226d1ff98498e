//! Makes frames of H.264, HEVC and MPEG-2: pairs fields, and gives key frames their parameter sets.

use std::sync::Arc;

use bytes::Bytes;
use mxf_klv::{PictureFormat, Scan};

use super::cutter::{Cut, Cutter, MAX_PICTURE_BYTES};
use super::format;
use super::frame::{FrameQueue, FramedPicture};
use super::headers::{Field, HeaderReader, PictureHeaders};
use super::syntax::{AccessUnit, Role};
use crate::packet::Packet;

/// Of what waits for a picture to join. It is small, since each addition scans all of it.
const MAX_PREFIX_BYTES: usize = 256 << 10;

pub(super) struct LongGopFramer {
    cutter: Cutter,
    headers: Box<dyn HeaderReader>,
    /// Parameter sets and SEI that came without a picture.
    prefix: Option<Cut>,
    first_field: Option<(FramedPicture, Field)>,
    /// Whether the last pair of fields started with the bottom one.
    was_bottom_first: Option<bool>,
    follows_loss: bool,
    format: Option<Arc<PictureFormat>>,
    /// What the sequence header said when a key picture settled the scan.
    settled: Option<PictureFormat>,
}

impl LongGopFramer {
    pub(super) fn new(headers: Box<dyn HeaderReader>) -> LongGopFramer {
        LongGopFramer {
            cutter: Cutter::new(headers.syntax()),
            headers,
            prefix: None,
            first_field: None,
            was_bottom_first: None,
            follows_loss: false,
            format: None,
            settled: None,
        }
    }

    pub(super) fn push(&mut self, packet: Packet, queue: &mut FrameQueue) {
        self.cutter.push(packet);
        self.take_cuts(queue);
    }

    /// Gives out all that it holds.
    pub(super) fn end(&mut self, is_loss: bool, queue: &mut FrameQueue) {
        self.cutter.end(is_loss);
        self.take_cuts(queue);
        self.break_off(queue);
    }

    fn take_cuts(&mut self, queue: &mut FrameQueue) {
        while let Some(cut) = self.cutter.pop() {
            match cut {
                Ok(cut) => self.add_cut(cut, queue),
                Err(fault) => queue.report(fault),
            }
        }
    }

    /// Nothing that is held belongs with what comes next.
    fn break_off(&mut self, queue: &mut FrameQueue) {
        self.release_lone_field(queue);
        if let Some(prefix) = self.prefix.take() {
            self.keep_sets(&prefix);
        }
        self.headers.note_loss();
    }

    /// Reads the parameter sets of a prefix that is dropped.
    fn keep_sets(&mut self, prefix: &Cut) {
        if !prefix.is_cut_short {
            self.headers.read(&prefix.content, prefix.is_damaged);
        }
    }

    fn add_cut(&mut self, mut cut: Cut, queue: &mut FrameQueue) {
        if cut.follows_loss {
            self.break_off(queue);
            self.follows_loss = true;
        }
        if let Some(prefix) = self.prefix.take() {
            cut = self.join(&prefix, cut);
        }
        if cut.content.has_slices() {
            self.add_picture(cut, queue);
        } else if cut.content.data.len() <= MAX_PREFIX_BYTES {
            self.prefix = Some(cut);
        } else {
            self.keep_sets(&cut);
            queue.report("has more than 256 KiB of headers with no picture, which are left out");
        }
    }

    fn join(&self, prefix: &Cut, next: Cut) -> Cut {
        let syntax = self.headers.syntax();
        let earlier = &prefix.content;
        // A delimiter has to stay the first unit of its picture.
        let data: Bytes = if earlier.units.iter().all(|unit| unit.role == Role::Prefix) {
            next.content.with_inserted(syntax, &earlier.data)
        } else {
            [&earlier.data[..], &next.content.data].concat().into()
        };
        let units = syntax.units(&data);
        Cut {
            content: AccessUnit { data, units },
            time: next.time.or(prefix.time),
            is_damaged: next.is_damaged || prefix.is_damaged,
            ..next
        }
    }

    fn add_picture(&mut self, cut: Cut, queue: &mut FrameQueue) {
        let headers = self.headers.read(&cut.content, cut.is_damaged);
        if let Some(fault) = headers.fault {
            queue.report(fault);
        }
        let is_damaged = cut.is_damaged || cut.is_cut_short || !cut.content.has(Role::FirstSlice);
        if let Some((mut frame, first)) = self.take_first_field(headers.field, &cut) {
            frame.data = [frame.data, cut.content.data].concat().into();
            frame.is_damaged |= is_damaged;
            frame.timecode = frame.timecode.or(headers.timecode);
            self.was_bottom_first = Some(first.is_bottom);
            queue.push(frame);
            return;
        }
        self.release_lone_field(queue);
        self.update_format(&headers);
        let data = if headers.is_key && !headers.has_sets {
            let sets = self.headers.parameter_sets();
            cut.content.with_inserted(self.headers.syntax(), &sets)
        } else {
            cut.content.data
        };
        let follows_loss = std::mem::take(&mut self.follows_loss);
        let frame = FramedPicture {
            data,
            time: cut.time,
            arrival: cut.arrival,
            is_damaged,
            follows_loss,
            format: self.format.clone(),
            rate: self.headers.sequence().and_then(|sequence| sequence.rate),
            timecode: headers.timecode,
        };
        let Some(field) = headers.field else {
            queue.push(frame);
            return;
        };
        self.first_field = Some((frame, field));
        // Frames that are not referred to can share a number. So a second field whose first was
        // lost would pair with the next frame's first.
        let looks_second = self.was_bottom_first == Some(!field.is_bottom);
        if follows_loss && looks_second && !field.is_reference {
            self.release_lone_field(queue);
        }
    }

    /// The field that waits, if `second` is the other of its frame.
    fn take_first_field(
        &mut self,
        second: Option<Field>,
        cut: &Cut,
    ) -> Option<(FramedPicture, Field)> {
        let second = second?;
        self.first_field.take_if(|(frame, first)| {
            let size = frame.data.len() + cut.content.data.len();
            second.completes(*first) && size <= MAX_PICTURE_BYTES
        })
    }

    fn release_lone_field(&mut self, queue: &mut FrameQueue) {
        if let Some((mut frame, _)) = self.first_field.take() {
            frame.is_damaged = true;
            queue.push(frame);
        }
    }

    /// A sequence's first key picture settles its scan. Pulldown changes the field order from
    /// picture to picture, and that must not split a recording.
    fn update_format(&mut self, headers: &PictureHeaders) {
        let Some(sequence) = self.headers.sequence() else {
            return;
        };
        let stated = &sequence.format;
        if self.settled.as_ref() == Some(stated) {
            return;
        }
        let mut format = stated.clone();
        if format.scan == Scan::Unknown {
            format.scan = match headers.scan {
                Scan::Unknown => Scan::Interlaced,
                scan => scan,
            };
        }
        // With intra refresh there is no key picture, and the sets mark where decoding starts.
        self.settled = if headers.is_key || headers.has_sets {
            Some(stated.clone())
        } else {
            None
        };
        format::update(&mut self.format, format);
    }
}
