//! Finds boxes, in a file and in memory.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom};

use bytes::{Buf, Bytes};
use mp4_atom::Atom;

pub(super) type BoxType = [u8; 4];

const LONGEST_HEAD: u64 = 16;

pub(super) fn malformed(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.into())
}

/// Where one of a file's outermost boxes is. It may claim to end after the file does.
#[derive(Clone, Copy)]
pub(super) struct BoxPlace {
    pub kind: BoxType,
    pub start: u64,
    pub body_start: u64,
    pub end: u64,
}

/// Reads the head of the box at `start`, in a parent that ends at `parent_end`.
fn read_head(mut head: &[u8], start: u64, parent_end: u64) -> Option<BoxPlace> {
    let stated = head.try_get_u32().ok()?;
    let kind = head.try_get_u32().ok()?.to_be_bytes();
    let (size, head_size) = match stated {
        0 => (parent_end - start, 8),
        1 => (head.try_get_u64().ok()?, LONGEST_HEAD),
        size => (size.into(), 8),
    };
    (size >= head_size).then_some(BoxPlace {
        kind,
        start,
        body_start: start + head_size,
        end: start.saturating_add(size),
    })
}

pub(super) struct MovieFile<R> {
    reader: R,
    pub length: u64,
}

impl<R: Read + Seek> MovieFile<R> {
    pub(super) fn new(mut reader: R) -> io::Result<MovieFile<R>> {
        let length = reader.seek(SeekFrom::End(0))?;
        Ok(MovieFile { reader, length })
    }

    /// The caller has capped `count`.
    pub(super) fn read(&mut self, offset: u64, count: u64) -> io::Result<Bytes> {
        let mut bytes = vec![0; count as usize];
        self.reader.seek(SeekFrom::Start(offset))?;
        self.reader.read_exact(&mut bytes)?;
        Ok(bytes.into())
    }

    /// `None` at the end of the file, or if what is there is not a box.
    pub(super) fn box_at(&mut self, offset: u64) -> io::Result<Option<BoxPlace>> {
        if offset >= self.length {
            return Ok(None);
        }
        let head = self.read(offset, LONGEST_HEAD.min(self.length - offset))?;
        Ok(read_head(&head, offset, self.length))
    }

    pub(super) fn load(&mut self, place: BoxPlace, limit_mib: u64) -> io::Result<Mp4Box> {
        let BoxPlace { kind, start, .. } = place;
        let name = kind.escape_ascii();
        if place.end > self.length {
            return Err(malformed(format!(
                "the file is cut short, in its `{name}` box at byte {start}"
            )));
        }
        if place.end - start > limit_mib << 20 {
            return Err(malformed(format!(
                "the `{name}` box at byte {start} is over {limit_mib} MiB"
            )));
        }
        let body = self.read(place.body_start, place.end - place.body_start)?;
        Ok(Mp4Box { kind, body })
    }
}

#[derive(Clone)]
pub(super) struct Mp4Box {
    pub kind: BoxType,
    pub body: Bytes,
}

impl Mp4Box {
    /// The boxes that follow its first `skipped` bytes, up to any that is not whole.
    pub(super) fn boxes_after(&self, skipped: usize) -> impl Iterator<Item = Mp4Box> + use<> {
        let mut rest = self.body.slice(skipped.min(self.body.len())..);
        std::iter::from_fn(move || {
            let length = rest.len() as u64;
            let place = read_head(&rest, 0, length).filter(|place| place.end <= length)?;
            let mut body = rest.split_to(place.end as usize);
            body.advance(place.body_start as usize);
            Some(Mp4Box {
                kind: place.kind,
                body,
            })
        })
    }

    pub(super) fn children(&self, kind: &BoxType) -> impl Iterator<Item = Mp4Box> + use<> {
        let kind = *kind;
        self.boxes_after(0).filter(move |child| child.kind == kind)
    }

    pub(super) fn child(&self, kind: &BoxType) -> Option<Mp4Box> {
        self.children(kind).next()
    }

    pub(super) fn require(&self, kind: &BoxType) -> io::Result<Mp4Box> {
        self.child(kind).ok_or_else(|| {
            let parent = self.kind.escape_ascii();
            malformed(format!("a `{parent}` box has no `{}`", kind.escape_ascii()))
        })
    }

    /// The big-endian number of `size` bytes at `offset` in its body.
    pub(super) fn number(&self, offset: usize, size: usize) -> io::Result<u64> {
        let mut rest = self.body.get(offset..).unwrap_or_default();
        rest.try_get_uint(size).map_err(|_| self.unreadable())
    }

    /// The field after the two dates of an `mvhd`, `tkhd` or `mdhd`: a timescale, or an id.
    pub(super) fn field_after_dates(&self) -> io::Result<u32> {
        let offset = if self.number(0, 1)? == 1 { 20 } else { 12 };
        Ok(self.number(offset, 4)? as u32)
    }

    /// Only for leaves. Given a parent, the library would refuse QuickTime's boxes in it.
    pub(super) fn decode<T: Atom>(&self) -> io::Result<T> {
        T::decode_body(&mut &self.body[..]).map_err(|_| self.unreadable())
    }

    pub(super) fn unreadable(&self) -> io::Error {
        let name = self.kind.escape_ascii();
        malformed(format!("a `{name}` box cannot be read"))
    }
}
