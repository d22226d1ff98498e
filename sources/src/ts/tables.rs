//! The tables that say what a stream holds: the PAT and the PMT (2.4.4).

use super::packet::TsPacket;
use crate::packet::{AncCoding, Coding, PictureCoding, SoundCoding};

const PAT: u8 = 0;
const PMT: u8 = 2;
const SECTION_HEADER_BYTES: usize = 8;
const CRC_BYTES: usize = 4;

const REGISTRATION: u8 = 0x05;
const METADATA: u8 = 0x26;
const DVB_AC3: u8 = 0x6a;
const DVB_EAC3: u8 = 0x7a;
const DVB_TEXT: [u8; 3] = [0x45, 0x56, 0x59];
const ANC_DATA: u8 = 0xc4;

/// Gathers one PID's sections.
#[derive(Default)]
pub(super) struct SectionReader {
    partial: Vec<u8>,
}

impl SectionReader {
    /// The sections that this packet completes, if their checksums are right.
    pub(super) fn push(&mut self, packet: &TsPacket<'_>) -> Vec<Vec<u8>> {
        let mut sections = Vec::new();
        let mut payload = packet.payload;
        let mut starting = None;
        if packet.is_start {
            let pointer = payload.split_off_first().copied().unwrap_or(0);
            starting = payload.split_off(usize::from(pointer)..);
        }
        if !self.partial.is_empty() {
            self.extend(payload, &mut sections);
        }
        if let Some(starting) = starting {
            self.partial.clear();
            self.extend(starting, &mut sections);
        }
        sections
    }

    fn extend(&mut self, bytes: &[u8], sections: &mut Vec<Vec<u8>>) {
        self.partial.extend_from_slice(bytes);
        while let [table, high, low, ..] = self.partial[..] {
            if table == 0xff {
                self.partial.clear();
                return;
            }
            let length = 3 + length_in(high, low);
            if self.partial.len() < length {
                return;
            }
            let section: Vec<u8> = self.partial.drain(..length).collect();
            if crc(&section) == 0 {
                sections.push(section);
            }
        }
    }
}

/// Annex A. It is zero over a section that ends with the right checksum.
pub(super) fn crc(bytes: &[u8]) -> u32 {
    let mut crc = u32::MAX;
    for &byte in bytes {
        crc ^= u32::from(byte) << 24;
        for _ in 0..8 {
            crc = (crc << 1) ^ ((crc >> 31) * 0x04c1_1db7);
        }
    }
    crc
}

fn length_in(high: u8, low: u8) -> usize {
    u16::from_be_bytes([high & 0x0f, low]).into()
}

fn pid_in(high: u8, low: u8) -> u16 {
    u16::from_be_bytes([high & 0x1f, low])
}

/// What lies between a section's header and its checksum, if it is of `table` and in force now.
fn body_of(section: &[u8], table: u8) -> Option<&[u8]> {
    let body = section.get(SECTION_HEADER_BYTES..section.len().checked_sub(CRC_BYTES)?)?;
    (section[0] == table && section[5] & 1 == 1).then_some(body)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ProgramEntry {
    pub number: u16,
    pub pmt_pid: u16,
}

/// The programs in the first section of a PAT.
pub(super) fn read_pat(section: &[u8]) -> Option<Vec<ProgramEntry>> {
    let (entries, _) = body_of(section, PAT)?.as_chunks();
    let entries = entries.iter().map(|&[a, b, high, low]| ProgramEntry {
        number: u16::from_be_bytes([a, b]),
        pmt_pid: pid_in(high, low),
    });
    // Number 0 names the network's table.
    (section[6] == 0).then(|| entries.filter(|entry| entry.number != 0).collect())
}

#[derive(Clone, PartialEq)]
pub(super) enum StreamContent {
    Taken(Coding),
    /// KLV in metadata cells (2.12.4).
    KlvCells,
    /// By the codec's name.
    OtherPicture(&'static str),
    /// In words.
    Other(String),
    /// Subtitles, splices and the like, which are no part of a take.
    Ignored,
}

#[derive(Clone, PartialEq)]
pub(super) struct StreamEntry {
    pub pid: u16,
    pub content: StreamContent,
}

/// The streams in a PMT, if it is that of program `number`.
pub(super) fn read_pmt(section: &[u8], number: u16) -> Option<Vec<StreamEntry>> {
    let (&[_, _, high, low], rest) = body_of(section, PMT)?.split_first_chunk()?;
    if section[3..5] != number.to_be_bytes() {
        return None;
    }
    let mut rest = rest.get(length_in(high, low)..)?;
    let mut streams = Vec::new();
    while let Some((&[stream_type, pid_high, pid_low, high, low], after)) = rest.split_first_chunk()
    {
        let (descriptors, after) = after.split_at_checked(length_in(high, low))?;
        rest = after;
        streams.push(StreamEntry {
            pid: pid_in(pid_high, pid_low),
            content: content_of(stream_type, descriptors),
        });
    }
    Some(streams)
}

fn content_of(stream_type: u8, descriptors: &[u8]) -> StreamContent {
    let picture = |coding| StreamContent::Taken(Coding::Picture(coding));
    match stream_type {
        0x01 | 0x02 => picture(PictureCoding::Mpeg2),
        0x1b => picture(PictureCoding::H264),
        0x24 => picture(PictureCoding::Hevc),
        0x03 | 0x04 => sound(SoundCoding::MpegAudio),
        0x0f => sound(SoundCoding::Adts),
        0x11 => sound(SoundCoding::Latm),
        0x81 | 0x87 => sound(SoundCoding::Ac3),
        0x10 => StreamContent::OtherPicture("MPEG-4 Part 2"),
        0x21 => StreamContent::OtherPicture("JPEG 2000"),
        0x32 => StreamContent::OtherPicture("JPEG XS"),
        0x33 => StreamContent::OtherPicture("VVC"),
        0xd1 => StreamContent::OtherPicture("Dirac"),
        0xea => StreamContent::OtherPicture("VC-1"),
        0x05 | 0x86 => StreamContent::Ignored,
        _ => described_content(stream_type, descriptors)
            .unwrap_or_else(|| StreamContent::Other(format!("of stream type {stream_type:#04x}"))),
    }
}

fn sound(coding: SoundCoding) -> StreamContent {
    StreamContent::Taken(Coding::Sound(coding))
}

/// What the descriptors of a private or metadata stream say that it is.
fn described_content(stream_type: u8, mut descriptors: &[u8]) -> Option<StreamContent> {
    let anc = StreamContent::Taken(Coding::Anc(AncCoding::St2038));
    let klv = if stream_type == 0x15 {
        StreamContent::KlvCells
    } else {
        StreamContent::Taken(Coding::Klv)
    };
    loop {
        let (&[tag, length], rest) = descriptors.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(length.into())?;
        descriptors = rest;
        return Some(match (tag, value.first_chunk()) {
            (DVB_AC3 | DVB_EAC3, _) | (REGISTRATION, Some(b"AC-3" | b"EAC3")) => {
                sound(SoundCoding::Ac3)
            }
            (REGISTRATION, Some(b"BSSD")) => sound(SoundCoding::Aes3),
            (ANC_DATA, _) | (REGISTRATION, Some(b"VANC")) => anc,
            (REGISTRATION, Some(b"KLVA")) => klv,
            (METADATA, _) if value.windows(4).any(|code| code == b"KLVA") => klv,
            (REGISTRATION, Some(b"AV01")) => StreamContent::OtherPicture("AV1"),
            (REGISTRATION, Some(b"Opus")) => StreamContent::Other("Opus".into()),
            _ if DVB_TEXT.contains(&tag) => StreamContent::Ignored,
            _ => continue,
        });
    }
}
