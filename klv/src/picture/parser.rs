//! Chooses the bitstream parser for a track's codec.

use super::coded::CodedPicture;
use super::h264::H264Parser;
use super::hevc::HevcParser;
use super::mpeg2::Mpeg2Parser;
use crate::metadata::{Codec, Track};

/// Reads the pictures of one track, in stored order.
#[derive(Default)]
pub(crate) struct PictureParser {
    h264: H264Parser,
    hevc: HevcParser,
    mpeg2: Mpeg2Parser,
}

impl PictureParser {
    /// The error completes "the picture at such a timecode ...".
    pub(crate) fn read(
        &mut self,
        track: &Track,
        element: Option<&[u8]>,
    ) -> Result<CodedPicture, &'static str> {
        let element = element.ok_or("is missing from its edit unit");
        match track.codec {
            Codec::H264 => self.h264.read(element?, track.is_avc_intra()),
            Codec::Hevc => self.hevc.read(element?),
            Codec::Mpeg2 => self.mpeg2.read(element?),
            _ => Ok(CodedPicture::default()),
        }
    }

    /// A picture with this order `count` that may come next, and shows nothing new; `None` if none
    /// can be made.
    pub(crate) fn repeat(&self, track: &Track, count: i64) -> Option<Vec<u8>> {
        if track.codec == Codec::H264 {
            self.h264.repeat(count)
        } else {
            None
        }
    }
}
