//! What every demuxer gives, whatever its container.

use std::time::SystemTime;

use bytes::Bytes;
use mxf_klv::{Colour, Rate};

use crate::label::Label;

/// Nanoseconds on the sender's clock, which all tracks of a program share. It may start anywhere
/// and may jump, but a demuxer takes out the wrapping of its container's counter.
pub type Time = i64;

/// What a demuxer has found, in the order of the stream.
#[derive(Clone, Debug)]
pub enum Item {
    /// The tracks from here on. A track that keeps its place and its coding goes on undisturbed.
    Program(Program),
    /// Some of one track's content.
    Packet(Packet),
    /// Something of the track at this place is missing between its last packet and its next.
    Loss(usize),
    /// The container's timecode for the picture that is shown at this time.
    Timecode(Time, Label),
    /// Something for the operator. The same `kind` is logged at a limited rate.
    Warning {
        /// A fixed word.
        kind: &'static str,
        /// One line, which names the place and the cause.
        text: String,
    },
}

/// The tracks of one source. Only the first picture track is used.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Program {
    /// A packet names its track by its place here.
    pub tracks: Vec<Coding>,
    /// The frame rate, if the container states it exactly.
    pub rate: Option<Rate>,
}

/// What a track holds.
#[derive(Clone, Debug, PartialEq)]
pub enum Coding {
    /// Pictures.
    Picture(PictureCoding),
    /// Sound.
    Sound(SoundCoding),
    /// Ancillary packets.
    Anc(AncCoding),
    /// KLV triplets (ST 336).
    Klv,
}

/// How a picture track's packets are coded.
#[derive(Clone, Debug, PartialEq)]
pub enum PictureCoding {
    /// With start codes. Parameter sets are in the packets, at least once.
    H264,
    /// As for H.264.
    Hevc,
    /// Or MPEG-1.
    Mpeg2,
    /// A frame to a packet. The sample entry's code, such as `apch`, names the profile.
    ProRes([u8; 4]),
    /// A frame to a packet.
    Raw(RawFormat),
}

/// Uncompressed 4:2:2 frames, with any fields interleaved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RawFormat {
    pub(crate) width: u32,
    pub(crate) height: u32,
    /// Whether it is v210, and not 8-bit UYVY.
    pub(crate) is_ten_bit: bool,
    /// The top field is the first.
    pub(crate) is_interlaced: bool,
    pub(crate) colour: Colour,
    pub(crate) is_full_range: bool,
}

/// How a sound track's packets are coded. Frames that have a sync word may span packets.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "the fields need no more than their names")]
pub enum SoundCoding {
    /// AAC with ADTS headers.
    Adts,
    /// AAC in LOAS frames.
    Latm,
    /// A bare AAC frame to a packet, under this AudioSpecificConfig.
    Aac(Bytes),
    /// Layers I to III.
    MpegAudio,
    /// Or E-AC-3.
    Ac3,
    /// ST 302.
    Aes3,
    /// G.711.
    ALaw { sample_rate: u32, channels: u32 },
    /// G.711.
    MuLaw { sample_rate: u32, channels: u32 },
    /// Interleaved signed integers of 16, 24 or 32 bits.
    Pcm {
        sample_rate: u32,
        channels: u32,
        bits: u32,
        is_big_endian: bool,
    },
}

/// How an ancillary track's packets are coded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AncCoding {
    /// The payload of an ST 2038 PES packet.
    St2038,
    /// The payload of an RTP packet of ST 2110-40.
    Rfc8331,
}

/// Some of one track's content.
#[derive(Clone, Debug)]
pub struct Packet {
    /// The track's place in the [`Program`].
    pub track: usize,
    /// When the first picture or frame of sound that starts in it is presented, if that is stated.
    pub time: Option<Time>,
    /// The content.
    pub data: Bytes,
    /// When it began to arrive, by the caller's clock.
    pub arrival: SystemTime,
    /// Whether the last picture in it may go on in the next packet.
    pub may_continue: bool,
    /// Whether a part of it is missing, or made up.
    pub is_damaged: bool,
}

impl Packet {
    /// A whole packet.
    pub fn new(track: usize, time: Time, data: Bytes, arrival: SystemTime) -> Packet {
        Packet {
            track,
            time: Some(time),
            data,
            arrival,
            may_continue: false,
            is_damaged: false,
        }
    }
}
