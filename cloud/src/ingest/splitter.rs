//! Cuts a request's body into headers and chunks, however long it goes on.

use bytes::{Bytes, BytesMut};
use mxf_transcoder::{CmafError, box_head};

/// A run of whole boxes.
pub(super) enum Piece {
    /// Boxes up to and including a `moov`.
    Header(Bytes),
    /// Boxes up to and including an `mdat`.
    Chunk {
        bytes: Bytes,
        /// What its `styp` says, if it has one.
        starts_segment: Option<bool>,
    },
    /// An `mfra`.
    End,
}

pub(super) enum SplitError {
    Malformed(CmafError),
    /// The next piece would have at least this many bytes.
    TooLarge(u64),
}

#[derive(Default)]
pub(super) struct BoxSplitter {
    buffer: BytesMut,
    /// How many bytes of the body came before the buffer.
    offset: u64,
    /// How many bytes at the buffer's start are whole boxes.
    scanned: usize,
    /// What a `styp` among those boxes says.
    starts_segment: Option<bool>,
    /// Whether one of those boxes needs another to follow it.
    is_inside_piece: bool,
}

impl BoxSplitter {
    pub(super) fn extend(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.buffer.len()
    }

    /// Whether the body could end here.
    pub(super) fn is_between_pieces(&self) -> bool {
        self.buffer.len() == self.scanned && !self.is_inside_piece
    }

    /// Returns `None` until more bytes have come.
    pub(super) fn next_piece(&mut self, largest_piece: u64) -> Result<Option<Piece>, SplitError> {
        loop {
            let head = box_head(&self.buffer[self.scanned..]);
            let Some((kind, size)) = head.map_err(|error| self.locate(error))? else {
                return Ok(None);
            };
            let end = size.saturating_add(self.scanned as u64);
            if end > largest_piece {
                return Err(SplitError::TooLarge(end));
            }
            let Some(whole_box) = self.buffer.get(self.scanned..end as usize) else {
                return Ok(None);
            };
            if &kind == b"styp" {
                self.starts_segment = Some(starts_segment(whole_box));
            }
            self.scanned = end as usize;
            match &kind {
                b"ftyp" | b"styp" | b"moof" => self.is_inside_piece = true,
                b"moov" => return Ok(Some(Piece::Header(self.take_scanned()))),
                b"mdat" => {
                    let starts_segment = self.starts_segment;
                    let bytes = self.take_scanned();
                    return Ok(Some(Piece::Chunk {
                        bytes,
                        starts_segment,
                    }));
                }
                b"mfra" => {
                    self.take_scanned();
                    return Ok(Some(Piece::End));
                }
                _ => {}
            }
        }
    }

    fn take_scanned(&mut self) -> Bytes {
        let bytes = self.buffer.split_to(self.scanned).freeze();
        self.offset += self.scanned as u64;
        self.scanned = 0;
        self.starts_segment = None;
        self.is_inside_piece = false;
        bytes
    }

    fn locate(&self, error: CmafError) -> SplitError {
        let position = self.offset + self.scanned as u64;
        SplitError::Malformed(CmafError::Malformed(format!("at byte {position}, {error}")))
    }
}

/// A later chunk of a segment says so in its brands (DASH-IF ingest, 6.3).
fn starts_segment(styp: &[u8]) -> bool {
    let (words, _) = styp.as_chunks();
    !words.contains(b"cmfl") || words.contains(b"cmfs") || words.contains(b"cmff")
}
