//! Puts the rows of ST 2110-20 together into frames.

use smpte2110_rtp::{RowSegment, VideoFormat};

use super::canvas::Canvas;
use super::clock::Stamp;
use super::outbox::Outbox;

/// A frame with less than this part of its pixels counts as lost. Otherwise each stray packet
/// could cost a whole frame's work and disk space.
const SMALLEST_PART: usize = 16;

pub(super) struct FrameAssembler {
    format: VideoFormat,
    canvas: Canvas,
    open: Option<OpenFrame>,
    /// The ticks of the last frame that was begun. `None` until a frame's first pixel has come.
    last_start: Option<i64>,
    /// The ticks of the last payload that was painted.
    last_ticks: i64,
    /// From one frame to the next, and from a first field to its second, as last seen without loss.
    frame_ticks: i64,
    field_ticks: i64,
    /// Whether packets are missing just before the next one.
    follows_gap: bool,
    /// Whether the last segment had the last pixel of its frame.
    has_just_ended: bool,
    /// ST 2110-20 numbers each field's rows from 0. GStreamer numbers them through the frame.
    counts_rows_by_field: bool,
}

struct OpenFrame {
    start: Stamp,
    is_in_second_field: bool,
    bytes: usize,
    has_gap: bool,
    has_misfit: bool,
}

impl FrameAssembler {
    pub(super) fn new(format: &VideoFormat) -> FrameAssembler {
        let is_ten_bit = format.depth == 10;
        FrameAssembler {
            format: format.clone(),
            canvas: Canvas::new(format.width as usize, format.height as usize, is_ten_bit),
            open: None,
            last_start: None,
            last_ticks: 0,
            frame_ticks: 0,
            field_ticks: 0,
            follows_gap: false,
            has_just_ended: false,
            counts_rows_by_field: false,
        }
    }

    pub(super) fn push(&mut self, payload: &[u8], stamp: Stamp, outbox: &mut Outbox) {
        let Some(segments) = RowSegment::all_in(payload) else {
            if !self.follows_gap {
                outbox.warn("video payload", "is not ST 2110-20".into());
            }
            self.gap();
            return;
        };
        for segment in segments.filter(|segment| !segment.data.is_empty()) {
            if self.starts_frame(&segment, stamp.ticks) {
                self.flush(outbox);
                self.begin(&segment, stamp, outbox);
            }
            if std::mem::take(&mut self.has_just_ended) && self.open.is_none() {
                // Rows follow the last that the SDP file has.
                self.warn_of_misfit(outbox);
            }
            if self.paint(&segment, stamp.ticks) {
                self.has_just_ended = true;
                self.flush(outbox);
            }
            self.follows_gap = false;
        }
    }

    /// The timestamps tell frames apart, since a marker bit can be lost.
    fn starts_frame(&self, segment: &RowSegment<'_>, ticks: i64) -> bool {
        if self.last_start.is_none() {
            return has_first_pixel(segment);
        }
        if ticks == self.last_ticks {
            return false;
        }
        let Some(frame) = &self.open else {
            return true;
        };
        if !segment.is_second_field || frame.is_in_second_field {
            return true;
        }
        // After a gap, this may be the second field of a later frame.
        self.follows_gap && ticks - frame.start.ticks > 2 * self.field_ticks
    }

    fn begin(&mut self, segment: &RowSegment<'_>, mut start: Stamp, outbox: &mut Outbox) {
        if segment.is_second_field {
            start.ticks -= self.field_ticks;
        }
        if let Some(last_start) = self.last_start.replace(start.ticks) {
            let step = start.ticks - last_start;
            if !self.follows_gap {
                self.frame_ticks = step;
            } else if 2 * step > 3 * self.frame_ticks {
                outbox.loss();
            }
        }
        self.open = Some(OpenFrame {
            start,
            is_in_second_field: false,
            bytes: 0,
            has_gap: self.follows_gap && !has_first_pixel(segment),
            has_misfit: false,
        });
    }

    /// Says whether `segment` ends the frame.
    fn paint(&mut self, segment: &RowSegment<'_>, ticks: i64) -> bool {
        let Some(frame) = &mut self.open else {
            return false;
        };
        self.last_ticks = ticks;
        let field = usize::from(segment.is_second_field);
        let height = self.format.height as usize;
        let mut row = usize::from(segment.row);
        let mut last_row = height - 1;
        if self.format.has_fields {
            self.counts_rows_by_field |= row % 2 != field;
            if self.counts_rows_by_field {
                row = 2 * row + field;
            }
            last_row = height / 2 * 2 - 1;
        } else if segment.is_second_field {
            frame.has_misfit = true;
            return false;
        }
        if segment.is_second_field && !frame.is_in_second_field {
            frame.is_in_second_field = true;
            if !frame.has_gap {
                self.field_ticks = ticks - frame.start.ticks;
            }
        }
        let Some(ends_row) = self.canvas.paint(row, segment.offset.into(), segment.data) else {
            frame.has_misfit = true;
            return false;
        };
        frame.bytes += segment.data.len();
        ends_row && row == last_row
    }

    pub(super) fn gap(&mut self) {
        self.follows_gap = true;
        if let Some(frame) = &mut self.open {
            frame.has_gap = true;
        }
    }

    /// Gives out the open frame as it is.
    fn flush(&mut self, outbox: &mut Outbox) {
        let Some(frame) = self.open.take() else {
            return;
        };
        let is_whole = frame.bytes == self.canvas.size();
        if frame.has_misfit || !(is_whole || frame.has_gap) {
            self.warn_of_misfit(outbox);
        }
        if frame.bytes < self.canvas.size() / SMALLEST_PART {
            outbox.loss();
            return;
        }
        let is_damaged = !is_whole || frame.has_gap || frame.has_misfit;
        outbox.packet(frame.start, self.canvas.to_frame(), is_damaged);
    }

    fn warn_of_misfit(&self, outbox: &mut Outbox) {
        let VideoFormat {
            width,
            height,
            depth,
            has_fields,
            ..
        } = self.format;
        let scan = if has_fields { 'i' } else { 'p' };
        let predicate = format!("is not the SDP file's {width}x{height}{scan} at {depth} bits");
        outbox.warn("video format", predicate);
    }

    /// The rest of the open frame will not come.
    pub(super) fn give_up(&mut self, outbox: &mut Outbox) {
        if self.open.is_some() {
            self.gap();
            self.flush(outbox);
        }
    }

    /// What follows is joined anew.
    pub(super) fn restart(&mut self, outbox: &mut Outbox) {
        self.give_up(outbox);
        self.last_start = None;
        self.has_just_ended = false;
        self.counts_rows_by_field = false;
    }
}

fn has_first_pixel(segment: &RowSegment<'_>) -> bool {
    segment.row == 0 && segment.offset == 0 && !segment.is_second_field
}
