//! Just enough of NUT, FFmpeg's own container, to pass pictures through a pipe without delay.

use std::io::Read;

use bytes::Bytes;
use mxf_klv::Rate;

const FILE_ID: &[u8; 25] = b"nut/multimedia container\0";
const MAIN: u64 = 0x4e4d_7a56_1f5f_04ad;
const STREAM: u64 = 0x4e53_1140_5bf2_f9db;
const SYNCPOINT: u64 = 0x4e4b_e4ad_eeca_4569;
const STARTS_PACKET: u8 = b'N';
/// A longer packet has a checksum of its own header, and a longer frame has no elided start.
const SHORT: u64 = 4096;
const LARGEST: u64 = 64 << 20;

const KEY: u64 = 1;
const CODED_PTS: u64 = 8;
const STREAM_ID: u64 = 16;
const SIZE_MSB: u64 = 32;
const CHECKSUM: u64 = 64;
const RESERVED: u64 = 128;
const HEADER_INDEX: u64 = 1024;
const MATCH_TIME: u64 = 2048;
const CODED_FLAGS: u64 = 4096;
/// A coded time from this on is whole, and not just its low bits.
const PTS_SHIFT: u64 = 1;

fn numbers(values: &[u64]) -> Vec<u8> {
    let digits = |value: u64| {
        let count = (value | 1).ilog2() / 7 + 1;
        (0..count)
            .rev()
            .map(move |place| (value >> (7 * place)) as u8 & 0x7f | u8::from(place > 0) << 7)
    };
    values.iter().flat_map(|&value| digits(value)).collect()
}

fn packet(code: u64, body: &[u8]) -> Vec<u8> {
    let shift = |sum: u32, _| (sum << 1) ^ ((sum >> 31) * 0x04c1_1db7);
    let checksum = body.iter().fold(0, |sum, &byte| {
        (0..8).fold(sum ^ u32::from(byte) << 24, shift)
    });
    [
        &code.to_be_bytes(),
        &numbers(&[body.len() as u64 + 4])[..],
        body,
        &checksum.to_be_bytes(),
    ]
    .concat()
}

/// One video stream. Version 4's pipe mode needs only one syncpoint; FFmpeg would remember each.
pub(super) fn file_header(tag: [u8; 4], (width, height): (u32, u32), rate: Rate) -> Vec<u8> {
    let (version, minor, streams, distance, pipe_mode) = (4, 0, 1, 65_536, 2);
    let time_bases = [1, rate.denominator().into(), rate.numerator().into()];
    // All 255 frame codes state everything.
    let codes = [CODED_FLAGS | CODED_PTS | SIZE_MSB, 6, 0, 1, 0, 0, 0, 255];
    let main = numbers(
        &[
            &[version, minor, streams, distance][..],
            &time_bases,
            &codes,
            &[0, pipe_mode],
        ]
        .concat(),
    );
    let stream = [
        &numbers(&[0, 0, 4])[..],
        &tag,
        &numbers(&[
            0,
            PTS_SHIFT,
            1 << 30,
            0,
            0,
            0,
            width.into(),
            height.into(),
            0,
            0,
            0,
        ]),
    ];
    [
        &FILE_ID[..],
        &packet(MAIN, &main),
        &packet(STREAM, &stream.concat()),
        &packet(SYNCPOINT, &[0, 0]),
    ]
    .concat()
}

pub(super) fn frame_header(shown: u64, is_key: bool, size: usize) -> Vec<u8> {
    numbers(&[
        0,
        u64::from(is_key) * KEY,
        shown + (1 << PTS_SHIFT),
        size as u64,
    ])
}

pub(crate) struct Packet {
    pub stream: usize,
    pub is_key: bool,
    pub data: Bytes,
}

/// What a frame's first byte stands for.
#[derive(Clone, Copy, Default)]
struct Code {
    flags: u64,
    stream: u64,
    size: u64,
    size_factor: u64,
    reserved: u64,
    elided: u64,
}

#[derive(Default)]
pub(crate) struct Reader {
    has_begun: bool,
    codes: Vec<Code>,
    /// Starts of frames that are left out, from index 1.
    elisions: Vec<Vec<u8>>,
}

fn bytes(from: &mut impl Read, count: u64) -> Option<Vec<u8>> {
    let mut read = vec![0; (count <= LARGEST).then_some(count)? as usize];
    from.read_exact(&mut read).ok().map(|()| read)
}

fn byte(from: &mut impl Read) -> Option<u8> {
    let mut read = [0];
    from.read_exact(&mut read).ok().map(|()| read[0])
}

fn number(from: &mut impl Read) -> Option<u64> {
    let mut value = 0;
    loop {
        let digit = byte(from)?;
        value = value << 7 | u64::from(digit & 0x7f);
        if digit < 0x80 {
            return Some(value);
        }
    }
}

impl Reader {
    /// `None` at the end, or at anything that is not NUT.
    pub(crate) fn packet(&mut self, from: &mut impl Read) -> Option<Packet> {
        if !std::mem::replace(&mut self.has_begun, true) {
            bytes(from, FILE_ID.len() as u64).filter(|id| id == FILE_ID)?;
        }
        loop {
            let first = byte(from)?;
            if first != STARTS_PACKET {
                return self.frame(*self.codes.get(usize::from(first))?, from);
            }
            let (code, size) = (bytes(from, 7)?, number(from)?);
            let body = bytes(from, size.saturating_add(4 * u64::from(size > SHORT)))?;
            if code == MAIN.to_be_bytes()[1..] && self.codes.is_empty() {
                self.read_main(&mut &body[..])?;
            }
        }
    }

    fn read_main(&mut self, from: &mut &[u8]) -> Option<()> {
        let skip =
            |from: &mut &[u8], count: u64| (0..count).try_for_each(|_| number(from).map(drop));
        let version = number(from)?;
        skip(from, 2 + u64::from(version > 3))?;
        let time_bases = number(from)?;
        skip(from, time_bases.saturating_mul(2))?;
        let mut code = Code {
            size_factor: 1,
            ..Code::default()
        };
        while self.codes.len() < 256 {
            let (flags, count) = (number(from)?, number(from)?);
            let fields = (0..count)
                .map(|_| number(from))
                .collect::<Option<Vec<_>>>()?;
            let field = |at: usize, otherwise| fields.get(at).copied().unwrap_or(otherwise);
            let (size_factor, stream, elided) = (
                field(1, code.size_factor),
                field(2, code.stream),
                field(7, code.elided),
            );
            code = Code {
                flags,
                stream,
                size: field(3, 0),
                size_factor,
                reserved: field(4, 0),
                elided,
            };
            for step in 0..field(5, size_factor.saturating_sub(code.size)).min(256) {
                self.codes
                    .extend((self.codes.len() == STARTS_PACKET.into()).then(Code::default));
                self.codes.push(Code {
                    size: code.size.saturating_add(step),
                    ..code
                });
            }
        }
        self.elisions = vec![Vec::new()];
        for _ in 0..number(from)? {
            let size = number(from)?;
            self.elisions.push(bytes(from, size)?);
        }
        Some(())
    }

    fn frame(&self, code: Code, from: &mut impl Read) -> Option<Packet> {
        let flags = code.flags
            ^ if code.flags & CODED_FLAGS == 0 {
                0
            } else {
                number(from)?
            };
        let mut field = |flag, otherwise| {
            if flags & flag == 0 {
                Some(otherwise)
            } else {
                number(from)
            }
        };
        let (stream, _time, high) = (
            field(STREAM_ID, code.stream)?,
            field(CODED_PTS, 0)?,
            field(SIZE_MSB, 0)?,
        );
        let (_match_time, elided) = (field(MATCH_TIME, 0)?, field(HEADER_INDEX, code.elided)?);
        (0..field(RESERVED, code.reserved)?).try_for_each(|_| number(from).map(drop))?;
        bytes(from, if flags & CHECKSUM == 0 { 0 } else { 4 })?;
        let size = high.checked_mul(code.size_factor)?.checked_add(code.size)?;
        let start = self
            .elisions
            .get(if size > SHORT { 0 } else { elided as usize })?;
        let mut data = bytes(from, size.checked_sub(start.len() as u64)?)?;
        data.splice(..0, start.iter().copied());
        Some(Packet {
            stream: stream as usize,
            is_key: flags & KEY != 0,
            data: data.into(),
        })
    }
}
