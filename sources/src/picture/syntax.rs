//! Start codes, and what the unit after each means for where a picture begins.

use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;

pub(super) const START_CODE: [u8; 3] = [0, 0, 1];
static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(&START_CODE));

/// A codec whose units follow start codes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Syntax {
    H264,
    Hevc,
    Mpeg2,
}

/// A unit's place in its picture.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    /// An access unit delimiter.
    Delimiter,
    /// A header that never comes inside a picture.
    Header,
    /// It comes before a slice, which need not be a picture's first.
    Prefix,
    /// The slice at the top left, or MPEG-2's picture header.
    FirstSlice,
    Slice,
    /// It belongs to whatever came before it.
    Suffix,
}

/// A start code and what follows it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unit {
    /// Where its start code is.
    pub position: usize,
    pub role: Role,
}

impl Role {
    pub(super) fn is_slice(self) -> bool {
        matches!(self, Role::FirstSlice | Role::Slice)
    }
}

pub(super) fn find_start_code(bytes: &[u8]) -> Option<usize> {
    FINDER.find(bytes)
}

impl Syntax {
    /// The role of the unit that starts with `head`; `None` if that takes more bytes to tell.
    pub(super) fn role(self, head: &[u8]) -> Option<Role> {
        match self {
            Syntax::H264 => h264_role(head),
            Syntax::Hevc => hevc_role(head),
            Syntax::Mpeg2 => head.first().copied().map(mpeg2_role),
        }
    }

    /// Where a picture starts whose first start code is at `position`. H.264 and HEVC put one more
    /// zero before it.
    pub(super) fn picture_start(self, bytes: &[u8], position: usize) -> usize {
        let has_zero = self != Syntax::Mpeg2 && bytes[..position].ends_with(&[0]);
        position - usize::from(has_zero)
    }

    /// The units of `bytes`, which end with a whole one.
    pub(super) fn units(self, bytes: &[u8]) -> Vec<Unit> {
        let unit = |position| {
            let role = self.role(&bytes[position + START_CODE.len()..])?;
            Some(Unit { position, role })
        };
        FINDER.find_iter(bytes).filter_map(unit).collect()
    }
}

/// ITU-T H.264, 7.4.1.2.3.
fn h264_role(head: &[u8]) -> Option<Role> {
    // The forbidden bit stays in, so that a unit which has it set is of no type.
    Some(match head.first()? & 0x9f {
        1 | 2 | 5 if head.get(1)? & 0x80 != 0 => Role::FirstSlice,
        1..=5 | 19..=21 => Role::Slice,
        6..=8 | 13..=18 => Role::Prefix,
        9 => Role::Delimiter,
        _ => Role::Suffix,
    })
}

/// ITU-T H.265, 7.4.2.4.4.
fn hevc_role(head: &[u8]) -> Option<Role> {
    Some(match head.first()? >> 1 {
        0..=31 if head.get(2)? & 0x80 != 0 && is_hevc_base_layer(head) => Role::FirstSlice,
        0..=31 => Role::Slice,
        32..=34 | 39 | 41..=44 | 48..=55 => Role::Prefix,
        35 => Role::Delimiter,
        _ => Role::Suffix,
    })
}

pub(super) fn is_hevc_base_layer(nal: &[u8]) -> bool {
    matches!(nal, [first, second, ..] if first & 1 == 0 && second >> 3 == 0)
}

/// ITU-T H.262, table 6-1.
fn mpeg2_role(code: u8) -> Role {
    match code {
        0x00 => Role::FirstSlice,
        0x01..=0xaf => Role::Slice,
        0xb3 | 0xb8 => Role::Header,
        _ => Role::Suffix,
    }
}

/// One frame's or one field's bytes, with what comes before and after its slices.
pub(super) struct AccessUnit {
    pub data: Bytes,
    pub units: Vec<Unit>,
}

impl AccessUnit {
    /// Each unit's role, and its bytes between the start codes.
    pub(super) fn contents(&self) -> impl Iterator<Item = (Role, &[u8])> {
        self.units.iter().enumerate().map(|(index, unit)| {
            let next = self.units.get(index + 1);
            let end = next.map_or(self.data.len(), |next| next.position);
            let start = unit.position + START_CODE.len();
            (unit.role, self.data.get(start..end).unwrap_or_default())
        })
    }

    pub(super) fn has(&self, role: Role) -> bool {
        self.units.iter().any(|unit| unit.role == role)
    }

    pub(super) fn has_slices(&self) -> bool {
        self.units.iter().any(|unit| unit.role.is_slice())
    }

    /// Where its first unit starts that is neither a delimiter nor left over from the last picture.
    pub(super) fn after_delimiter(&self, syntax: Syntax) -> usize {
        let is_content = |unit: &&Unit| !matches!(unit.role, Role::Delimiter | Role::Suffix);
        let first = self.units.iter().find(is_content);
        first.map_or(self.data.len(), |unit| {
            syntax.picture_start(&self.data, unit.position)
        })
    }

    /// Its bytes, with `extra` after any delimiter.
    pub(super) fn with_inserted(&self, syntax: Syntax, extra: &[u8]) -> Bytes {
        let (before, after) = self.data.split_at(self.after_delimiter(syntax));
        [before, extra, after].concat().into()
    }
}

/// A NAL unit never ends in a zero. Those are padding, or belong to the next start code.
pub(super) fn without_padding(nal: &[u8]) -> &[u8] {
    let last = nal.iter().rposition(|&byte| byte != 0);
    &nal[..last.map_or(0, |last| last + 1)]
}
