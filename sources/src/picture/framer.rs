//! Chooses how a track's packets become frames.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mxf_klv::{PictureFormat, PictureProfile, Rate, Scan};

use super::format;
use super::frame::{Fault, FrameQueue, FramedPicture};
use super::h264::H264Headers;
use super::hevc::HevcHeaders;
use super::long_gop::LongGopFramer;
use super::mpeg2::Mpeg2Headers;
use super::prores;
use crate::packet::{Packet, PictureCoding, RawFormat};

/// Cuts one track's packets into frames, and reads their headers.
pub(crate) struct PictureFramer {
    framing: Framing,
    queue: FrameQueue,
}

enum Framing {
    LongGop(Box<LongGopFramer>),
    Intra(IntraFramer),
}

impl PictureFramer {
    pub(crate) fn new(coding: &PictureCoding) -> PictureFramer {
        let long_gop = |headers| Framing::LongGop(Box::new(LongGopFramer::new(headers)));
        let (name, framing) = match coding {
            PictureCoding::H264 => ("H.264", long_gop(Box::<H264Headers>::default())),
            PictureCoding::Hevc => ("HEVC", long_gop(Box::<HevcHeaders>::default())),
            PictureCoding::Mpeg2 => ("MPEG-2", long_gop(Box::<Mpeg2Headers>::default())),
            PictureCoding::ProRes(code) => ("ProRes", Framing::Intra(IntraFramer::prores(*code))),
            PictureCoding::Raw(raw) => ("uncompressed", Framing::Intra(IntraFramer::raw(raw))),
        };
        PictureFramer {
            framing,
            queue: FrameQueue::new(name),
        }
    }

    /// The caller is to pop all that there is before the next push.
    pub(crate) fn push(&mut self, packet: Packet) {
        if packet.data.is_empty() && packet.may_continue {
            return;
        }
        match &mut self.framing {
            Framing::LongGop(framer) => framer.push(packet, &mut self.queue),
            Framing::Intra(framer) => framer.push(packet, &mut self.queue),
        }
    }

    /// What it holds ends here, and is damaged if it was to go on.
    pub(crate) fn note_loss(&mut self) {
        match &mut self.framing {
            Framing::LongGop(framer) => framer.end(true, &mut self.queue),
            Framing::Intra(framer) => framer.follows_loss = true,
        }
    }

    /// No more will come. A picture that might have gone on counts as whole.
    pub(crate) fn finish(&mut self) {
        if let Framing::LongGop(framer) = &mut self.framing {
            framer.end(false, &mut self.queue);
        }
    }

    /// In stored order. An error is one line for the operator.
    pub(crate) fn pop(&mut self) -> Option<Result<FramedPicture, String>> {
        self.queue.pop()
    }
}

/// Passes on packets that are a frame each.
#[derive(Default)]
struct IntraFramer {
    prores_code: Option<[u8; 4]>,
    format: Option<Arc<PictureFormat>>,
    rate: Option<Rate>,
    follows_loss: bool,
}

impl IntraFramer {
    fn prores(code: [u8; 4]) -> IntraFramer {
        IntraFramer {
            prores_code: Some(code),
            ..IntraFramer::default()
        }
    }

    fn raw(raw: &RawFormat) -> IntraFramer {
        let profile = if raw.is_ten_bit {
            PictureProfile::V210
        } else {
            PictureProfile::Uyvy
        };
        let mut format = PictureFormat::new(profile, raw.width, raw.height);
        if raw.is_interlaced {
            format.scan = Scan::Interlaced;
        }
        format.colour = raw.colour;
        format.is_full_range = raw.is_full_range;
        IntraFramer {
            format: Some(Arc::new(format)),
            ..IntraFramer::default()
        }
    }

    fn push(&mut self, packet: Packet, queue: &mut FrameQueue) {
        let mut is_damaged = packet.is_damaged;
        if let Err(fault) = self.read_header(&packet) {
            queue.report(fault);
            is_damaged = true;
        }
        queue.push(FramedPicture {
            data: packet.data,
            time: packet.time,
            arrival: packet.arrival,
            is_damaged,
            follows_loss: std::mem::take(&mut self.follows_loss),
            format: self.format.clone(),
            rate: self.rate,
            timecode: None,
        });
    }

    fn read_header(&mut self, packet: &Packet) -> Result<(), Fault> {
        let Some(code) = self.prores_code else {
            return Ok(());
        };
        // What a damaged frame says must not split the recording.
        if packet.is_damaged && self.format.is_some() {
            return Ok(());
        }
        let sequence = prores::read_frame_header(code, &packet.data)?;
        self.rate = sequence.rate;
        format::update(&mut self.format, sequence.format);
        Ok(())
    }
}

/// The first byte chooses the codec, and the second the size of the packets.
pub fn fuzz(bytes: &[u8]) {
    let [choice, size, stream @ ..] = bytes else {
        return;
    };
    let coding = match choice & 3 {
        0 => PictureCoding::H264,
        1 => PictureCoding::Hevc,
        2 => PictureCoding::Mpeg2,
        _ => PictureCoding::ProRes(*b"apch"),
    };
    let mut framer = PictureFramer::new(&coding);
    let size = usize::from(*size).pow(2) + 1;
    for (index, data) in stream.chunks(size).enumerate() {
        let data = Bytes::copy_from_slice(data);
        let mut packet = Packet::new(0, index as i64, data, SystemTime::UNIX_EPOCH);
        packet.may_continue = choice & 4 != 0 || (choice & 8 != 0 && index % 3 > 0);
        packet.is_damaged = choice & 16 != 0 && index % 5 == 4;
        framer.push(packet);
        if choice & 32 != 0 && index % 7 == 6 {
            framer.note_loss();
        }
        while framer.pop().is_some() {}
    }
    framer.finish();
}
