//! What the framer gives.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mxf_klv::{PictureFormat, Rate};

use crate::label::Label;
use crate::packet::Time;

/// A fault is told again only after this many frames without it.
const QUIET_FRAMES: u32 = 250;

/// One frame's picture, or both its fields.
pub(crate) struct FramedPicture {
    pub data: Bytes,
    /// Only the first picture that starts in a packet has that packet's time.
    pub time: Option<Time>,
    pub arrival: SystemTime,
    pub is_damaged: bool,
    /// Whether pictures may be missing before it.
    pub follows_loss: bool,
    /// `None` until a sequence header has been read. It is the same `Arc` while nothing changes.
    pub format: Option<Arc<PictureFormat>>,
    /// Frames a second, if the bitstream says.
    pub rate: Option<Rate>,
    pub timecode: Option<PictureTimecode>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PictureTimecode {
    /// Of this picture.
    Sei(Label),
    /// Of the picture that is shown so many frames before this one.
    GopHeader(Label, u16),
}

/// What is wrong with a track. It completes "the H.264 track ...".
pub(super) type Fault = &'static str;

/// The frames and faults that wait to be taken.
pub(super) struct FrameQueue {
    codec: &'static str,
    waiting: VecDeque<Result<FramedPicture, String>>,
    /// The faults that have been told, each with the count of frames since it last happened.
    told: Vec<(Fault, u32)>,
}

impl FrameQueue {
    pub(super) fn new(codec: &'static str) -> FrameQueue {
        FrameQueue {
            codec,
            waiting: VecDeque::new(),
            told: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, frame: FramedPicture) {
        self.waiting.push_back(Ok(frame));
        self.told.retain_mut(|(_, frames)| {
            *frames += 1;
            *frames < QUIET_FRAMES
        });
    }

    pub(super) fn report(&mut self, fault: Fault) {
        if let Some((_, frames)) = self.told.iter_mut().find(|(told, _)| *told == fault) {
            *frames = 0;
            return;
        }
        self.told.push((fault, 0));
        let line = format!("the {} track {fault}", self.codec);
        self.waiting.push_back(Err(line));
    }

    pub(super) fn pop(&mut self) -> Option<Result<FramedPicture, String>> {
        self.waiting.pop_front()
    }
}
