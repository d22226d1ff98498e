//! Reads the headers of video and audio tags (FLV 10.1, annex E, and Enhanced RTMP v2).

use bytes::Buf;

use super::start_codes::NalCoding;
use crate::packet::SoundCoding;

const ENHANCED_VIDEO: u8 = 0x80;
const KEY_FRAME: u8 = 1;
const COMMAND_FRAME: u8 = 5;

// Packet types. The first two mean the same in the older headers.
const SEQUENCE_START: u8 = 0;
const CODED_FRAMES: u8 = 1;
const CODED_FRAMES_WITHOUT_OFFSET: u8 = 3;
const VIDEO_METADATA: u8 = 4;
const AUDIO_MULTITRACK: u8 = 5;
const VIDEO_MULTITRACK: u8 = 6;
const MODIFIER: u8 = 7;

const ENHANCED_AUDIO: u8 = 9;
pub(super) const AAC: u8 = 10;
const G711_RATE: u32 = 8000;

pub(super) enum Tag<'a> {
    PictureConfig(NalCoding, &'a [u8]),
    Picture {
        coding: NalCoding,
        /// From decoding to showing, in milliseconds.
        offset: i64,
        is_key: bool,
        data: &'a [u8],
    },
    AacConfig(&'a [u8]),
    Aac(&'a [u8]),
    Sound(SoundCoding, &'a [u8]),
    /// PCM of 8 bits, unsigned. The coding is what it has once it is widened.
    NarrowSound(SoundCoding, &'a [u8]),
    /// With the codec's name.
    UnknownPicture(String),
    UnknownSound(String),
    Multitrack,
    /// Nothing that a recording needs.
    Other,
}

/// For FLV's codec ids. 12 is not Adobe's, but was in wide use before Enhanced RTMP.
pub(super) fn nal_coding_of_id(id: u8) -> Option<NalCoding> {
    match id {
        7 => Some(NalCoding::H264),
        12 => Some(NalCoding::Hevc),
        _ => None,
    }
}

pub(super) fn nal_coding_of_code(code: &[u8]) -> Option<NalCoding> {
    match code {
        b"avc1" => Some(NalCoding::H264),
        b"hvc1" => Some(NalCoding::Hevc),
        _ => None,
    }
}

/// `None` if it is cut short.
pub(super) fn read_video(mut body: &[u8]) -> Option<Tag<'_>> {
    let first = body.try_get_u8().ok()?;
    let frame_type = first >> 4 & 7;
    if frame_type == COMMAND_FRAME {
        return Some(Tag::Other);
    }
    let coding;
    let packet_type;
    let has_offset;
    if first & ENHANCED_VIDEO != 0 {
        packet_type = skip_modifiers(first & 0x0f, &mut body)?;
        match packet_type {
            VIDEO_MULTITRACK => return Some(Tag::Multitrack),
            VIDEO_METADATA => return Some(Tag::Other),
            _ => {}
        }
        let code = body.split_off(..4)?;
        let Some(known) = nal_coding_of_code(code) else {
            return Some(Tag::UnknownPicture(name_of_code(code)));
        };
        coding = known;
        has_offset = packet_type == CODED_FRAMES;
    } else {
        let Some(known) = nal_coding_of_id(first & 0x0f) else {
            return Some(Tag::UnknownPicture(name_of_picture_id(first & 0x0f)));
        };
        coding = known;
        packet_type = body.try_get_u8().ok()?;
        has_offset = packet_type <= CODED_FRAMES;
    }
    let mut offset = 0;
    if has_offset {
        offset = body.try_get_uint(3).ok()?.cast_signed() << 40 >> 40;
    }
    Some(match packet_type {
        _ if body.is_empty() => Tag::Other,
        SEQUENCE_START => Tag::PictureConfig(coding, body),
        CODED_FRAMES | CODED_FRAMES_WITHOUT_OFFSET => Tag::Picture {
            coding,
            offset,
            is_key: frame_type == KEY_FRAME,
            data: body,
        },
        _ => Tag::Other,
    })
}

/// `None` if it is cut short.
pub(super) fn read_audio(mut body: &[u8]) -> Option<Tag<'_>> {
    let first = body.try_get_u8().ok()?;
    let format = first >> 4;
    if format == ENHANCED_AUDIO {
        return read_enhanced_audio(first & 0x0f, body);
    }
    if format == AAC {
        let packet_type = body.try_get_u8().ok()?;
        return Some(aac_tag(packet_type, body));
    }
    let sample_rate = 44_100 >> (3 - (first >> 2 & 3));
    let channels = u32::from(first & 1) + 1;
    let is_narrow = first & 2 == 0;
    Some(match sound_coding_of_id(format, sample_rate, channels) {
        None => Tag::UnknownSound(name_of_sound_id(format)),
        Some(coding @ SoundCoding::Pcm { .. }) if is_narrow => Tag::NarrowSound(coding, body),
        Some(coding) => Tag::Sound(coding, body),
    })
}

/// For the formats that need no sequence header.
pub(super) fn sound_coding_of_id(id: u8, sample_rate: u32, channels: u32) -> Option<SoundCoding> {
    match id {
        // Format 0 has the byte order of the sender's processor.
        0 | 3 => Some(SoundCoding::Pcm {
            sample_rate,
            channels,
            bits: 16,
            is_big_endian: false,
        }),
        2 | 14 => Some(SoundCoding::MpegAudio),
        7 => Some(SoundCoding::ALaw {
            sample_rate: G711_RATE,
            channels,
        }),
        8 => Some(SoundCoding::MuLaw {
            sample_rate: G711_RATE,
            channels,
        }),
        _ => None,
    }
}

fn read_enhanced_audio(packet_type: u8, mut body: &[u8]) -> Option<Tag<'_>> {
    let packet_type = skip_modifiers(packet_type, &mut body)?;
    if packet_type == AUDIO_MULTITRACK {
        return Some(Tag::Multitrack);
    }
    let coding = match body.split_off(..4)? {
        b"mp4a" => return Some(aac_tag(packet_type, body)),
        b".mp3" => SoundCoding::MpegAudio,
        b"ac-3" | b"ec-3" => SoundCoding::Ac3,
        code => return Some(Tag::UnknownSound(name_of_code(code))),
    };
    Some(match packet_type {
        CODED_FRAMES => Tag::Sound(coding, body),
        _ => Tag::Other,
    })
}

fn aac_tag(packet_type: u8, body: &[u8]) -> Tag<'_> {
    match packet_type {
        // FFmpeg sends an empty sequence header when it does not yet know the real one.
        _ if body.is_empty() => Tag::Other,
        SEQUENCE_START => Tag::AacConfig(body),
        CODED_FRAMES => Tag::Aac(body),
        _ => Tag::Other,
    }
}

/// Gives the packet type that follows any `ModEx` fields. They refine a time by under 1 ms.
fn skip_modifiers(mut packet_type: u8, body: &mut &[u8]) -> Option<u8> {
    while packet_type == MODIFIER {
        let last_index = match body.try_get_u8().ok()? {
            0xff => body.try_get_u16().ok()?,
            short => short.into(),
        };
        body.split_off(..=usize::from(last_index))?;
        packet_type = body.try_get_u8().ok()? & 0x0f;
    }
    Some(packet_type)
}

fn name_of_code(code: &[u8]) -> String {
    match code {
        b"av01" => "AV1".into(),
        b"vp09" => "VP9".into(),
        _ => format!("`{}`", code.escape_ascii()),
    }
}

fn name_of_picture_id(id: u8) -> String {
    match id {
        2 => "Sorenson H.263".into(),
        3 | 6 => "Screen Video".into(),
        4 | 5 => "VP6".into(),
        _ => format!("FLV codec {id}"),
    }
}

fn name_of_sound_id(id: u8) -> String {
    match id {
        1 => "ADPCM".into(),
        4..=6 => "Nellymoser".into(),
        11 => "Speex".into(),
        _ => format!("FLV format {id}"),
    }
}
