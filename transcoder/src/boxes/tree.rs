//! Finds boxes in bytes that anyone may have written.
//!
//! The library gets only the leaves that we want. Given a parent, it would decode every box that it
//! knows, to any depth, and some of those allocate as much as a count in them says.

use mp4_atom::{Atom, Decode};

use super::common::BOX_HEADER;
use crate::error::CmafError;

type BoxType = [u8; 4];

pub(super) fn malformed(cause: impl Into<String>) -> CmafError {
    CmafError::Malformed(cause.into())
}

/// The type and the whole size of the box that `bytes` start with; `None` until there are enough to
/// tell.
pub fn box_head(bytes: &[u8]) -> Result<Option<(BoxType, u64)>, CmafError> {
    Ok(head(bytes, true)?.map(|head| (head.kind, head.box_size)))
}

struct BoxHead {
    kind: BoxType,
    head_size: usize,
    box_size: u64,
}

/// `None` if `bytes` are too few. Inside other boxes, names may have any bytes.
fn head(bytes: &[u8], is_outermost: bool) -> Result<Option<BoxHead>, CmafError> {
    let Some((&[a, b, c, d, kind @ ..], rest)) = bytes.split_first_chunk::<BOX_HEADER>() else {
        return Ok(None);
    };
    let (size, head_size) = match (u32::from_be_bytes([a, b, c, d]), rest.first_chunk()) {
        (1, None) => return Ok(None),
        (1, Some(&large)) => (u64::from_be_bytes(large), 2 * BOX_HEADER),
        (size, _) => (size.into(), BOX_HEADER),
    };
    if size < head_size as u64 || (is_outermost && !kind.iter().all(u8::is_ascii_graphic)) {
        return Err(malformed(format!(
            "`{}` of {size} bytes is not a box",
            kind.escape_ascii()
        )));
    }
    Ok(Some(BoxHead {
        kind,
        head_size,
        box_size: size,
    }))
}

#[derive(Clone, Copy)]
pub(super) struct BoxRef<'a> {
    pub kind: BoxType,
    pub whole: &'a [u8],
    pub body: &'a [u8],
}

/// The outermost boxes.
pub(super) fn boxes(bytes: &[u8]) -> Result<Vec<BoxRef<'_>>, CmafError> {
    split(bytes, true)
}

fn split(mut bytes: &[u8], is_outermost: bool) -> Result<Vec<BoxRef<'_>>, CmafError> {
    let mut found = Vec::new();
    // QuickTime ends some lists with four zero bytes.
    let min_length = if is_outermost { 1 } else { BOX_HEADER };
    while bytes.len() >= min_length {
        let cut_short = || malformed(format!("box {} is cut short", found.len() + 1));
        let head = head(bytes, is_outermost)?.ok_or_else(cut_short)?;
        let size = usize::try_from(head.box_size).map_err(|_| cut_short())?;
        let whole = bytes.split_off(..size).ok_or_else(cut_short)?;
        found.push(BoxRef {
            kind: head.kind,
            whole,
            body: &whole[head.head_size..],
        });
    }
    Ok(found)
}

impl<'a> BoxRef<'a> {
    pub(super) fn decode<T: Atom>(mut self) -> Result<T, CmafError> {
        Ok(<T as Decode>::decode(&mut self.whole)?)
    }

    /// Its children of every kind.
    pub(super) fn inside(&self) -> Result<Vec<BoxRef<'a>>, CmafError> {
        split(self.body, false)
    }

    pub(super) fn children(&self, kind: &BoxType) -> Result<Vec<BoxRef<'a>>, CmafError> {
        Ok(self
            .inside()?
            .into_iter()
            .filter(|child| &child.kind == kind)
            .collect())
    }

    /// The first of its kind.
    pub(super) fn child(&self, kind: &BoxType) -> Result<BoxRef<'a>, CmafError> {
        let missing = || {
            malformed(format!(
                "a {} has no {}",
                self.kind.escape_ascii(),
                kind.escape_ascii()
            ))
        };
        self.children(kind)?.first().copied().ok_or_else(missing)
    }

    pub(super) fn all<T: Atom>(&self) -> Result<Vec<T>, CmafError> {
        self.children(&T::KIND.into())?
            .into_iter()
            .map(BoxRef::decode)
            .collect()
    }

    pub(super) fn one<T: Atom>(&self) -> Result<T, CmafError> {
        self.child(&T::KIND.into())?.decode()
    }
}
