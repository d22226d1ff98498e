//! Cuts a request's body into headers and chunks, however long it goes on.

use bytes::{Bytes, BytesMut};
use mxf_transcoder::{CmafError, box_head};

pub(crate) enum Piece {
    /// Up to and with a `moov`.
    Header(Bytes),
    /// Up to and with an `mdat`, and whether a `styp` in it starts a segment, if there is one.
    Chunk(Bytes, Option<bool>),
    /// An `mfra`.
    End,
}

#[derive(Default)]
pub(crate) struct Splitter {
    buffer: BytesMut,
    /// How much of it is whole boxes, and how much came before it.
    whole: usize,
    offset: u64,
    starts_segment: Option<bool>,
    /// Whether a box among them needs another to follow.
    is_begun: bool,
}

impl Splitter {
    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub(crate) fn held(&self) -> usize {
        self.buffer.len()
    }

    /// Whether the body could end here.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.buffer.len() == self.whole && !self.is_begun
    }

    /// The error is the size that a piece would have, if that is over `most`.
    pub(crate) fn next(&mut self, most: u64) -> Result<Option<Result<Piece, u64>>, CmafError> {
        loop {
            let located = |error| CmafError::Malformed(format!("at byte {}, {error}", self.offset + self.whole as u64));
            let Some((kind, size)) = box_head(&self.buffer[self.whole..]).map_err(located)? else {
                return Ok(None);
            };
            let end = size.saturating_add(self.whole as u64);
            if end > most {
                return Ok(Some(Err(end)));
            }
            let Some(own) = self.buffer.get(self.whole..end as usize) else {
                return Ok(None);
            };
            if &kind == b"styp" {
                // A later chunk of a segment says so (DASH-IF ingest, 6.3).
                let has = |brand| own.as_chunks().0.contains(brand);
                self.starts_segment = Some(!has(b"cmfl") || has(b"cmfs") || has(b"cmff"));
            }
            self.is_begun |= matches!(&kind, b"ftyp" | b"styp" | b"moof");
            self.whole = end as usize;
            if matches!(&kind, b"moov" | b"mdat" | b"mfra") {
                (self.offset, self.is_begun) = (self.offset + end, false);
                let (bytes, starts) =
                    (self.buffer.split_to(std::mem::take(&mut self.whole)).freeze(), self.starts_segment.take());
                return Ok(Some(Ok(match &kind {
                    b"moov" => Piece::Header(bytes),
                    b"mdat" => Piece::Chunk(bytes, starts),
                    _ => Piece::End,
                })));
            }
        }
    }
}
