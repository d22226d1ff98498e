//! MPEG-2 picture type and temporal reference (ITU-T H.262, 6.2.2.6 and 6.2.3).

use super::coded::{CodedPicture, PictureOrder};
use super::nal::after_start_code;
use super::properties::{Access, Picture, PictureKind};

const PICTURE: u8 = 0x00;
const SEQUENCE_HEADER: u8 = 0xb3;
const GROUP_OF_PICTURES: u8 = 0xb8;
const CLOSED_GOP: u8 = 0x40;
const REFERENCE_WRAP: i64 = 1024;

#[derive(Default)]
pub(super) struct Mpeg2Parser {
    previous_count: i64,
}

impl Mpeg2Parser {
    pub(super) fn read(&mut self, mut bytes: &[u8]) -> Result<CodedPicture, &'static str> {
        let mut has_parameters = false;
        let mut closed_gop = None;
        let (reference, coding_type) = loop {
            bytes = after_start_code(bytes).ok_or("holds no MPEG-2 picture header")?;
            match *bytes {
                [SEQUENCE_HEADER, ..] => has_parameters = true,
                [GROUP_OF_PICTURES, _, _, _, flags, ..] => {
                    closed_gop = Some(flags & CLOSED_GOP != 0)
                }
                [PICTURE, high, low, ..] => {
                    let reference = i64::from(high) << 2 | i64::from(low >> 6);
                    let coding_type = low >> 3 & 7;
                    break (reference, coding_type);
                }
                _ => {}
            }
        };
        let kind = match coding_type {
            1 => PictureKind::I,
            2 => PictureKind::P,
            3 => PictureKind::B,
            _ => return Err("has an unknown MPEG-2 coding type"),
        };
        let access = match (kind, closed_gop) {
            (PictureKind::I, Some(closed)) if has_parameters && (closed || reference == 0) => {
                Access::Closed
            }
            (PictureKind::I, _) if has_parameters => Access::Open,
            _ => Access::None,
        };
        // Without GOP headers the reference runs on, and wraps.
        let step = (reference - self.previous_count + REFERENCE_WRAP / 2)
            .rem_euclid(REFERENCE_WRAP)
            - REFERENCE_WRAP / 2;
        let restarts = closed_gop.is_some();
        let count = if restarts {
            reference
        } else {
            self.previous_count + step
        };
        self.previous_count = count;
        let picture = Picture {
            kind,
            access,
            has_parameters,
            ..Picture::default()
        };
        let order = PictureOrder {
            count,
            restarts,
            depth: 1,
            consecutive: true,
        };
        Ok(CodedPicture::new(picture, Some(order)))
    }
}
