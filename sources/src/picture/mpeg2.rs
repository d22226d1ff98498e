//! Reads the headers of MPEG-2 and MPEG-1 pictures (ITU-T H.262, 6.2.2 and 6.2.3).

use mxf_klv::{Colour, PictureFormat, PictureProfile, Rate, Scan};

use super::bits::Bits;
use super::format::{self, Sequence};
use super::frame::{Fault, PictureTimecode};
use super::headers::{Field, HeaderReader, PictureHeaders, interlaced};
use super::syntax::{AccessUnit, Role, START_CODE, Syntax};
use crate::label::Label;

const PICTURE: u8 = 0x00;
const SEQUENCE_HEADER: u8 = 0xb3;
const EXTENSION: u8 = 0xb5;
const GROUP_OF_PICTURES: u8 = 0xb8;
const SEQUENCE_EXTENSION: u8 = 1;
const DISPLAY_EXTENSION: u8 = 2;
const MATRIX_EXTENSION: u8 = 3;
const SCALABLE_EXTENSION: u8 = 5;
const CODING_EXTENSION: u8 = 8;
const I_PICTURE: u32 = 1;
const B_PICTURE: u32 = 3;
const BOTTOM_FIELD: u32 = 2;
const FRAME_PICTURE: u32 = 3;
/// More than a sequence header takes with both its matrices. The rest is stuffing.
const MAX_HEADER_BYTES: usize = 160;
/// From `frame_rate_code` 1 on (table 6-4).
#[rustfmt::skip]
const RATES: [(u32, u32); 8] = [
    (24000, 1001), (24, 1), (25, 1), (30000, 1001), (30, 1), (50, 1), (60000, 1001), (60, 1),
];
/// From code 1 on, the height of an MPEG-1 pixel that is 10,000 wide.
const PIXEL_HEIGHTS: [u16; 14] = [
    10000, 6735, 7031, 7615, 8055, 8437, 8935, 9157, 9815, 10255, 10695, 10950, 11575, 12015,
];
/// Between four luma samples.
const MPEG1_CHROMA_LOCATION: u8 = 1;

#[derive(Default)]
pub(super) struct Mpeg2Headers {
    /// The sequence header and its extensions, with start codes.
    stored: Vec<u8>,
    sequence: Option<Sequence>,
    /// Whether a picture has loaded a quantiser matrix, which a sequence header would undo.
    has_own_matrix: bool,
}

/// The content of a sequence header and of its extensions.
#[derive(Default)]
struct SequenceParts<'a> {
    header: Option<&'a [u8]>,
    extension: Option<&'a [u8]>,
    display: Option<&'a [u8]>,
    bytes: Vec<u8>,
}

impl<'a> SequenceParts<'a> {
    fn add(&mut self, unit: &'a [u8]) {
        let unit = &unit[..unit.len().min(MAX_HEADER_BYTES)];
        match unit {
            [SEQUENCE_HEADER, content @ ..] => {
                *self = SequenceParts::default();
                self.header = Some(content);
            }
            [EXTENSION, content @ ..] if self.bytes.len() < 4 * MAX_HEADER_BYTES => {
                match extension_id(content) {
                    SEQUENCE_EXTENSION => self.extension = Some(content),
                    DISPLAY_EXTENSION => self.display = Some(content),
                    SCALABLE_EXTENSION => {}
                    _ => return,
                }
            }
            _ => return,
        }
        self.bytes.extend(START_CODE);
        self.bytes.extend(unit);
    }
}

impl HeaderReader for Mpeg2Headers {
    fn syntax(&self) -> Syntax {
        Syntax::Mpeg2
    }

    fn read(&mut self, picture: &AccessUnit, is_damaged: bool) -> PictureHeaders {
        let mut headers = PictureHeaders::default();
        let mut parts = SequenceParts::default();
        let mut label = None;
        let mut picture_header = None;
        let mut coding_extension = None;
        for (_, unit) in picture
            .contents()
            .take_while(|(role, _)| *role != Role::Slice)
        {
            parts.add(unit);
            match unit {
                [SEQUENCE_HEADER, ..] => self.has_own_matrix = false,
                [GROUP_OF_PICTURES, content @ ..] => label = read_time_code(content),
                [PICTURE, content @ ..] => picture_header = read_picture_header(content),
                [EXTENSION, content @ ..] => match extension_id(content) {
                    CODING_EXTENSION => coding_extension = read_coding_extension(content),
                    MATRIX_EXTENSION => self.has_own_matrix = true,
                    _ => {}
                },
                _ => {}
            }
        }
        headers.has_sets = parts.header.is_some();
        if headers.has_sets && !(is_damaged && self.sequence.is_some()) {
            headers.fault = self.store(parts).err();
        }
        let Some((reference, coding_type)) = picture_header else {
            return headers;
        };
        headers.is_key = coding_type == I_PICTURE && self.sequence.is_some();
        headers.timecode = label.map(|label| PictureTimecode::GopHeader(label, reference as u16));
        match coding_extension {
            Some((FRAME_PICTURE, is_top_first)) => headers.scan = interlaced(!is_top_first),
            Some((structure, _)) => {
                let is_bottom = structure == BOTTOM_FIELD;
                headers.scan = interlaced(is_bottom);
                headers.field = Some(Field {
                    is_bottom,
                    frame_number: reference,
                    is_reference: coding_type != B_PICTURE,
                    is_always_first: picture.has(Role::Header),
                });
            }
            None => {}
        }
        headers
    }

    fn sequence(&self) -> Option<&Sequence> {
        self.sequence.as_ref()
    }

    fn parameter_sets(&self) -> Vec<u8> {
        if self.has_own_matrix {
            Vec::new()
        } else {
            self.stored.clone()
        }
    }
}

impl Mpeg2Headers {
    fn store(&mut self, parts: SequenceParts) -> Result<(), Fault> {
        if parts.bytes != self.stored {
            let sequence =
                read_sequence(&parts).ok_or("has a sequence header that cannot be read")?;
            self.sequence = Some(sequence);
            self.stored = parts.bytes;
        }
        Ok(())
    }
}

fn extension_id(content: &[u8]) -> u8 {
    content.first().map_or(0, |byte| byte >> 4)
}

/// 6.2.2.1 and 6.2.2.3.
fn read_sequence(parts: &SequenceParts) -> Option<Sequence> {
    let mut bits = Bits::new(parts.header?);
    let mut width = bits.number(12)?;
    let mut height = bits.number(12)?;
    let aspect_code = bits.number(4)? as usize;
    let base_rate = RATES.get((bits.number(4)? as usize).wrapping_sub(1));
    let Some(extension) = parts.extension else {
        return Some(Sequence {
            format: mpeg1_format((width, height), aspect_code)?,
            rate: base_rate.and_then(|&(frames, seconds)| Rate::new(frames, seconds)),
        });
    };

    let mut bits = Bits::new(extension);
    bits.skip(4)?;
    let profile = PictureProfile::Mpeg2(bits.byte()?);
    let is_progressive = bits.flag()?;
    let chroma_format = bits.number(2)?;
    width |= bits.number(2)? << 12;
    height |= bits.number(2)? << 12;
    // The bit rate, a marker, the buffer size and the low delay flag.
    bits.skip(12 + 1 + 8 + 1)?;
    let factor = bits.number(2)? + 1;
    let divisor = bits.number(5)? + 1;

    let mut format = format::padded(profile, (width, height), !is_progressive)?;
    format.subsampling = format::subsampling(chroma_format);
    format.aspect = match aspect_code {
        2 => (4, 3),
        3 => (16, 9),
        4 => (221, 100),
        _ => format.aspect,
    };
    if !is_progressive {
        format.scan = Scan::Unknown;
    }
    format.colour = parts.display.and_then(read_colour).unwrap_or_default();
    let rate =
        base_rate.and_then(|(frames, seconds)| Rate::new(frames * factor, seconds * divisor));
    Some(Sequence { format, rate })
}

fn mpeg1_format(size: (u32, u32), aspect_code: usize) -> Option<PictureFormat> {
    let mut format = format::padded(PictureProfile::Mpeg1, size, false)?;
    format.chroma_location = MPEG1_CHROMA_LOCATION;
    if let Some(&height) = PIXEL_HEIGHTS.get(aspect_code.wrapping_sub(1)) {
        format::set_pixel_aspect(&mut format, (PIXEL_HEIGHTS[0], height));
    }
    Some(format)
}

/// 6.2.2.4.
fn read_colour(display_extension: &[u8]) -> Option<Colour> {
    match *display_extension {
        [flags, primaries, transfer, matrix, ..] if flags & 1 != 0 => {
            Some(format::ycbcr_colour([primaries, transfer, matrix]))
        }
        _ => None,
    }
}

/// 6.2.2.6.
fn read_time_code(content: &[u8]) -> Option<Label> {
    let mut bits = Bits::new(content);
    let is_drop_frame = bits.flag()?;
    let hours = bits.number(5)?;
    let minutes = bits.number(6)?;
    bits.skip(1)?;
    let fields = [hours, minutes, bits.number(6)?, bits.number(6)?];
    Label::new(fields.map(|field| field as u16), is_drop_frame)
}

/// `temporal_reference` and `picture_coding_type`.
fn read_picture_header(content: &[u8]) -> Option<(u32, u32)> {
    let mut bits = Bits::new(content);
    Some((bits.number(10)?, bits.number(3)?))
}

/// `picture_structure` and `top_field_first`.
fn read_coding_extension(content: &[u8]) -> Option<(u32, bool)> {
    let mut bits = Bits::new(content);
    // The extension's id, the motion ranges and the DC precision.
    bits.skip(4 + 16 + 2)?;
    Some((bits.number(2)?, bits.flag()?))
}
