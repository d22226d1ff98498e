//! Reads sample entries, in QuickTime's forms and in ISO's.

use std::io;

use bytes::{Buf, Bytes};

use super::boxes::{BoxType, Mp4Box, malformed};
use crate::flv::{NalCoding, StartCodeConverter};
use crate::packet::{Coding, PictureCoding, SoundCoding};

const PICTURE_FIELDS_BYTES: usize = 78;
const MAX_CHANNELS: u32 = 64;

// The flags of `lpcm`.
const FLOAT: u64 = 1;
const BIG_ENDIAN: u64 = 2;
const SIGNED: u64 = 4;

// The descriptors in an `esds` (ISO/IEC 14496-1, 7.2.2.1).
const STREAM_DESCRIPTOR: u8 = 3;
const DECODER_CONFIG: u8 = 4;
const DECODER_SPECIFIC_INFO: u8 = 5;

/// How some of a track's samples are coded.
#[derive(Clone)]
pub(super) struct Description {
    pub coding: Coding,
    pub converter: Option<StartCodeConverter>,
    /// For sound that has a sample of the file for each sampling instant: that sample's size.
    pub frame_bytes: Option<u32>,
}

impl Description {
    fn plain(coding: Coding) -> Description {
        Description {
            coding,
            converter: None,
            frame_bytes: None,
        }
    }
}

pub(super) fn read_picture(entry: &Mp4Box) -> io::Result<Description> {
    let extension = |kind: &BoxType| {
        let mut extensions = entry.boxes_after(PICTURE_FIELDS_BYTES);
        let found = extensions.find(|child| child.kind == *kind);
        found.ok_or_else(|| entry.unreadable())
    };
    let with_record = |coding: NalCoding, record: Mp4Box| {
        let converter = StartCodeConverter::from_record(coding, &record.body);
        Ok(Description {
            converter: Some(converter.ok_or_else(|| record.unreadable())?),
            ..Description::plain(Coding::Picture(coding.picture_coding()))
        })
    };
    let coding = match &entry.kind {
        b"avc1" | b"avc3" => return with_record(NalCoding::H264, extension(b"avcC")?),
        b"hvc1" | b"hev1" => return with_record(NalCoding::Hevc, extension(b"hvcC")?),
        b"apco" | b"apcs" | b"apcn" | b"apch" | b"ap4h" | b"ap4x" => {
            PictureCoding::ProRes(entry.kind)
        }
        // XDCAM and HDV have a code for each size and rate.
        [b'x', b'd', b'v' | b'5' | b'h', _] | [b'h', b'd', b'v', _] => PictureCoding::Mpeg2,
        b"m2v1" | b"mp2v" | b"m1v1" | b"m1v " => PictureCoding::Mpeg2,
        b"mp4v" => match decoder_config(&extension(b"esds")?)? {
            (0x60..=0x65 | 0x6a, _) => PictureCoding::Mpeg2,
            (object_type, _) => return Err(not_taken_object(entry, object_type)),
        },
        _ => return Err(not_taken(entry)),
    };
    Ok(Description::plain(Coding::Picture(coding)))
}

/// The fields of a sound entry, whichever version it has.
struct SoundEntry<'a> {
    entry: &'a Mp4Box,
    fields_bytes: usize,
    sample_rate: u32,
    channels: u32,
    bits: u32,
    flags: u64,
}

impl SoundEntry<'_> {
    fn read(entry: &Mp4Box, is_iso_version_1: bool) -> io::Result<SoundEntry<'_>> {
        let version = entry.number(8, 2)?;
        if version == 2 {
            return Ok(SoundEntry {
                entry,
                fields_bytes: 64,
                sample_rate: f64::from_bits(entry.number(32, 8)?).round() as u32,
                channels: entry.number(40, 4)? as u32,
                bits: entry.number(48, 4)? as u32,
                flags: entry.number(52, 4)?,
            });
        }
        // QuickTime's version 1 has four more fields, and ISO's has not.
        let is_longer = version == 1 && !is_iso_version_1;
        Ok(SoundEntry {
            entry,
            fields_bytes: if is_longer { 44 } else { 28 },
            sample_rate: entry.number(24, 2)? as u32,
            channels: entry.number(16, 2)? as u32,
            bits: entry.number(18, 2)? as u32,
            flags: SIGNED,
        })
    }

    /// QuickTime puts extensions inside a `wave` box.
    fn extension(&self, kind: &BoxType) -> Option<Mp4Box> {
        let mut extensions = self.entry.boxes_after(self.fields_bytes);
        extensions.find_map(|child| match &child.kind {
            b"wave" => child.child(kind),
            own => (own == kind).then_some(child),
        })
    }

    fn require(&self, kind: &BoxType) -> io::Result<Mp4Box> {
        self.extension(kind).ok_or_else(|| self.entry.unreadable())
    }

    /// The bits of a sample, and whether it is big-endian.
    fn pcm_layout(&self) -> io::Result<(u32, bool)> {
        let is_swapped = match self.extension(b"enda") {
            Some(order) => order.number(0, 2)? != 0,
            None => false,
        };
        match &self.entry.kind {
            b"sowt" => Ok((self.bits, false)),
            b"twos" => Ok((self.bits, true)),
            b"in24" => Ok((24, !is_swapped)),
            b"in32" => Ok((32, !is_swapped)),
            b"lpcm" if self.flags & (FLOAT | SIGNED) == SIGNED => {
                Ok((self.bits, self.flags & BIG_ENDIAN != 0))
            }
            b"lpcm" => Err(malformed("float or unsigned `lpcm` is not taken")),
            b"ipcm" => {
                let config = self.require(b"pcmC")?;
                Ok((config.number(5, 1)? as u32, config.number(4, 1)? & 1 == 0))
            }
            _ => Err(not_taken(self.entry)),
        }
    }

    fn uncompressed(&self, timescale: u32) -> io::Result<Description> {
        let channels = self.channels;
        let sample_rate = match self.extension(b"srat") {
            Some(rate) => rate.number(4, 4)? as u32,
            // The field cannot hold a rate above 65535.
            None if self.sample_rate <= 1 => timescale,
            None => self.sample_rate,
        };
        let (coding, bits) = match &self.entry.kind {
            b"alaw" => (
                SoundCoding::ALaw {
                    sample_rate,
                    channels,
                },
                8,
            ),
            b"ulaw" => (
                SoundCoding::MuLaw {
                    sample_rate,
                    channels,
                },
                8,
            ),
            _ => {
                let (bits, is_big_endian) = self.pcm_layout()?;
                if ![16, 24, 32].contains(&bits) {
                    return Err(malformed(format!("PCM of {bits} bits is not taken")));
                }
                let coding = SoundCoding::Pcm {
                    sample_rate,
                    channels,
                    bits,
                    is_big_endian,
                };
                (coding, bits)
            }
        };
        if !(1..=MAX_CHANNELS).contains(&channels) || sample_rate == 0 {
            return Err(malformed(format!(
                "sound of {channels} channels at {sample_rate} Hz is not taken"
            )));
        }
        Ok(Description {
            frame_bytes: Some(channels * bits / 8),
            ..Description::plain(Coding::Sound(coding))
        })
    }
}

/// `is_iso_version_1` is whether the `stsd` has version 1.
pub(super) fn read_sound(
    entry: &Mp4Box,
    is_iso_version_1: bool,
    timescale: u32,
) -> io::Result<Description> {
    let sound = SoundEntry::read(entry, is_iso_version_1)?;
    let coding = match &entry.kind {
        b"mp4a" => match decoder_config(&sound.require(b"esds")?)? {
            (0x40 | 0x66..=0x68, config) => SoundCoding::Aac(config),
            (0x69 | 0x6b, _) => SoundCoding::MpegAudio,
            (0xa5 | 0xa6, _) => SoundCoding::Ac3,
            (object_type, _) => return Err(not_taken_object(entry, object_type)),
        },
        b".mp3" | b".mp2" | b"ms\0U" => SoundCoding::MpegAudio,
        b"ac-3" | b"ec-3" => SoundCoding::Ac3,
        _ => return sound.uncompressed(timescale),
    };
    Ok(Description::plain(Coding::Sound(coding)))
}

/// The object type of an `esds`, and what it has for the decoder.
fn decoder_config(esds: &Mp4Box) -> io::Result<(u8, Bytes)> {
    const DEPENDS: u8 = 0x80;
    const HAS_URL: u8 = 0x40;
    const HAS_CLOCK_STREAM: u8 = 0x20;
    let read = || {
        let mut stream = descriptor(esds.body.get(4..)?, STREAM_DESCRIPTOR)?;
        let _id = stream.try_get_u16().ok()?;
        let flags = stream.try_get_u8().ok()?;
        if flags & DEPENDS != 0 {
            stream.split_off(..2)?;
        }
        if flags & HAS_URL != 0 {
            let length = stream.try_get_u8().ok()?;
            stream.split_off(..usize::from(length))?;
        }
        if flags & HAS_CLOCK_STREAM != 0 {
            stream.split_off(..2)?;
        }
        let config = descriptor(stream, DECODER_CONFIG)?;
        let specific = descriptor(config.get(13..)?, DECODER_SPECIFIC_INFO).unwrap_or_default();
        Some((*config.first()?, esds.body.slice_ref(specific)))
    };
    read().ok_or_else(|| esds.unreadable())
}

/// The body of the descriptor that `bytes` start with, if it has this tag.
fn descriptor(bytes: &[u8], tag: u8) -> Option<&[u8]> {
    let mut rest = bytes.strip_prefix(&[tag])?;
    let mut length = 0;
    for _ in 0..4 {
        let byte = rest.try_get_u8().ok()?;
        length = length << 7 | usize::from(byte & 0x7f);
        if byte & 0x80 == 0 {
            break;
        }
    }
    rest.get(..length.min(rest.len()))
}

fn not_taken(entry: &Mp4Box) -> io::Error {
    let name = match &entry.kind {
        b"AVdn" | b"AVdh" => " (DNxHD or DNxHR)",
        b"jpeg" | b"mjpa" | b"mjpb" => " (Motion JPEG)",
        b"aprn" | b"aprh" => " (ProRes RAW)",
        b"av01" => " (AV1)",
        b"vp09" => " (VP9)",
        b"encv" | b"enca" => " (encrypted)",
        b"fl32" | b"fl64" | b"fpcm" => " (float PCM)",
        _ => "",
    };
    let code = entry.kind.escape_ascii();
    malformed(format!("the codec `{code}`{name} is not taken"))
}

fn not_taken_object(entry: &Mp4Box, object_type: u8) -> io::Error {
    let code = entry.kind.escape_ascii();
    let name = match object_type {
        0x20 => "MPEG-4 Visual".into(),
        0x6c => "Motion JPEG".into(),
        _ => format!("object type {object_type:#04x}"),
    };
    malformed(format!("the codec `{code}` ({name}) is not taken"))
}
