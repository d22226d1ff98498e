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
const MAX_SHORT_BYTES: u64 = 4096;
const MAX_PACKET_BYTES: u64 = 64 << 20;

const VERSION: u64 = 4;
const MINOR_VERSION: u64 = 0;
const STREAM_COUNT: u64 = 1;
const MAX_DISTANCE: u64 = 65_536;
const PIPE_MODE: u64 = 2;

// The flags of a frame.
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

fn encode_numbers(values: &[u64]) -> Vec<u8> {
    let digits = |value: u64| {
        let count = (value | 1).ilog2() / 7 + 1;
        (0..count)
            .rev()
            .map(move |place| (value >> (7 * place)) as u8 & 0x7f | u8::from(place > 0) << 7)
    };
    values.iter().flat_map(|&value| digits(value)).collect()
}

fn crc32(bytes: &[u8]) -> u32 {
    let mut sum = 0;
    for &byte in bytes {
        sum ^= u32::from(byte) << 24;
        for _ in 0..8 {
            sum = (sum << 1) ^ ((sum >> 31) * 0x04c1_1db7);
        }
    }
    sum
}

fn packet(code: u64, body: &[u8]) -> Vec<u8> {
    let checksum = crc32(body);
    [
        &code.to_be_bytes(),
        &encode_numbers(&[body.len() as u64 + 4])[..],
        body,
        &checksum.to_be_bytes(),
    ]
    .concat()
}

/// One video stream. Version 4's pipe mode needs only one syncpoint; FFmpeg would remember each.
pub(super) fn file_header(tag: [u8; 4], width: u32, height: u32, rate: Rate) -> Vec<u8> {
    let mut main = encode_numbers(&[VERSION, MINOR_VERSION, STREAM_COUNT, MAX_DISTANCE]);
    // There is one time base.
    main.extend(encode_numbers(&[
        1,
        rate.denominator().into(),
        rate.numerator().into(),
    ]));
    // All 255 frame codes state everything.
    let flags = CODED_FLAGS | CODED_PTS | SIZE_MSB;
    main.extend(encode_numbers(&[flags, 6, 0, 1, 0, 0, 0, 255]));
    // No frame has an elided start.
    main.extend(encode_numbers(&[0, PIPE_MODE]));

    // The stream's id, its class, and the length of its tag.
    let mut stream = encode_numbers(&[0, 0, 4]);
    stream.extend(tag);
    // Its time base, the coding of its times, and no delay, flags or codec data.
    stream.extend(encode_numbers(&[0, PTS_SHIFT, 1 << 30, 0, 0, 0]));
    // Its size, with no aspect ratio or colour space.
    stream.extend(encode_numbers(&[width.into(), height.into(), 0, 0, 0]));
    [
        &FILE_ID[..],
        &packet(MAIN, &main),
        &packet(STREAM, &stream),
        &packet(SYNCPOINT, &[0, 0]),
    ]
    .concat()
}

pub(super) fn frame_header(display_position: u64, is_key: bool, size: usize) -> Vec<u8> {
    encode_numbers(&[
        0,
        u64::from(is_key) * KEY,
        display_position + (1 << PTS_SHIFT),
        size as u64,
    ])
}

pub(crate) struct NutPacket {
    pub stream: usize,
    pub is_key: bool,
    pub data: Bytes,
}

/// What a frame's first byte stands for.
#[derive(Clone, Copy, Default)]
struct FrameCode {
    flags: u64,
    stream: u64,
    size: u64,
    size_factor: u64,
    reserved: u64,
    elided: u64,
}

#[derive(Default)]
pub(crate) struct NutReader {
    has_begun: bool,
    codes: Vec<FrameCode>,
    /// Starts of frames that are left out, from index 1.
    elisions: Vec<Vec<u8>>,
}

fn read_bytes(input: &mut impl Read, count: u64) -> Option<Vec<u8>> {
    if count > MAX_PACKET_BYTES {
        return None;
    }
    let mut buffer = vec![0; count as usize];
    input.read_exact(&mut buffer).ok()?;
    Some(buffer)
}

fn read_byte(input: &mut impl Read) -> Option<u8> {
    let mut buffer = [0];
    input.read_exact(&mut buffer).ok()?;
    Some(buffer[0])
}

fn read_number(input: &mut impl Read) -> Option<u64> {
    let mut value = 0;
    loop {
        let digit = read_byte(input)?;
        value = value << 7 | u64::from(digit & 0x7f);
        if digit < 0x80 {
            return Some(value);
        }
    }
}

fn skip_numbers(input: &mut impl Read, count: u64) -> Option<()> {
    for _ in 0..count {
        read_number(input)?;
    }
    Some(())
}

impl NutReader {
    /// `None` at the end, or at anything that is not NUT.
    pub(crate) fn packet(&mut self, input: &mut impl Read) -> Option<NutPacket> {
        if !self.has_begun {
            self.has_begun = true;
            if read_bytes(input, FILE_ID.len() as u64)? != FILE_ID {
                return None;
            }
        }
        loop {
            let first = read_byte(input)?;
            if first != STARTS_PACKET {
                return self.frame(*self.codes.get(usize::from(first))?, input);
            }
            let code = read_bytes(input, 7)?;
            let size = read_number(input)?;
            let header_checksum = if size > MAX_SHORT_BYTES { 4 } else { 0 };
            let body = read_bytes(input, size.saturating_add(header_checksum))?;
            if code == MAIN.to_be_bytes()[1..] && self.codes.is_empty() {
                self.read_main(&mut &body[..])?;
            }
        }
    }

    fn read_main(&mut self, input: &mut &[u8]) -> Option<()> {
        let version = read_number(input)?;
        if version > 3 {
            let _minor_version = read_number(input)?;
        }
        let _stream_count = read_number(input)?;
        let _max_distance = read_number(input)?;
        let time_bases = read_number(input)?;
        skip_numbers(input, time_bases.saturating_mul(2))?;
        self.read_frame_codes(input)?;
        self.elisions = vec![Vec::new()];
        for _ in 0..read_number(input)? {
            let size = read_number(input)?;
            self.elisions.push(read_bytes(input, size)?);
        }
        Some(())
    }

    /// Reads runs of codes. A run takes some of the fields that it leaves out from the one before.
    fn read_frame_codes(&mut self, input: &mut &[u8]) -> Option<()> {
        let mut code = FrameCode {
            size_factor: 1,
            ..FrameCode::default()
        };
        while self.codes.len() < 256 {
            let flags = read_number(input)?;
            let field_count = read_number(input)?;
            let fields = (0..field_count)
                .map(|_| read_number(input))
                .collect::<Option<Vec<_>>>()?;
            let field = |index: usize, default| fields.get(index).copied().unwrap_or(default);
            code = FrameCode {
                flags,
                size_factor: field(1, code.size_factor),
                stream: field(2, code.stream),
                size: field(3, 0),
                reserved: field(4, 0),
                elided: field(7, code.elided),
            };
            let run_length = field(5, code.size_factor.saturating_sub(code.size));
            for step in 0..run_length.min(256) {
                if self.codes.len() == usize::from(STARTS_PACKET) {
                    self.codes.push(FrameCode::default());
                }
                let size = code.size.saturating_add(step);
                self.codes.push(FrameCode { size, ..code });
            }
        }
        Some(())
    }

    fn frame(&self, code: FrameCode, input: &mut impl Read) -> Option<NutPacket> {
        let mut flags = code.flags;
        if flags & CODED_FLAGS != 0 {
            flags ^= read_number(input)?;
        }
        let mut field = |flag, default| {
            if flags & flag == 0 {
                Some(default)
            } else {
                read_number(input)
            }
        };
        let stream = field(STREAM_ID, code.stream)?;
        let _time = field(CODED_PTS, 0)?;
        let size_msb = field(SIZE_MSB, 0)?;
        let _match_time = field(MATCH_TIME, 0)?;
        let elided = field(HEADER_INDEX, code.elided)?;
        let reserved = field(RESERVED, code.reserved)?;
        skip_numbers(input, reserved)?;
        if flags & CHECKSUM != 0 {
            read_bytes(input, 4)?;
        }
        let size = size_msb
            .checked_mul(code.size_factor)?
            .checked_add(code.size)?;
        let elision = if size > MAX_SHORT_BYTES {
            0
        } else {
            elided as usize
        };
        let start = self.elisions.get(elision)?;
        let mut data = read_bytes(input, size.checked_sub(start.len() as u64)?)?;
        data.splice(..0, start.iter().copied());
        Some(NutPacket {
            stream: stream as usize,
            is_key: flags & KEY != 0,
            data: data.into(),
        })
    }
}
