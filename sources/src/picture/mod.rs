use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mxf_klv::{PictureFormat, Rate};

use crate::label::Label;
use crate::packet::{Packet, PictureCoding, Time};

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

/// Cuts one track's packets into frames, and reads their headers.
pub(crate) struct PictureFramer;

impl PictureFramer {
    pub(crate) fn new(coding: &PictureCoding) -> PictureFramer {
        PictureFramer
    }

    pub(crate) fn push(&mut self, packet: Packet) {}

    /// What it holds ends here, and is damaged if it was to go on.
    pub(crate) fn note_loss(&mut self) {}

    /// No more will come.
    pub(crate) fn finish(&mut self) {}

    /// In stored order. An error is one line for the operator.
    pub(crate) fn pop(&mut self) -> Option<Result<FramedPicture, String>> {
        None
    }
}

pub fn fuzz(bytes: &[u8]) {}
