//! Generic streams (ST 410): whole-clip text and data that travel in partitions of their own.

use std::collections::BTreeMap;

use crate::limits;
use crate::triplet::Klv;

/// One KLV of a generic stream.
#[derive(Clone, Debug)]
pub struct GenericPiece {
    pub(crate) sid: u32,
    /// Whether the stream begins here. A live sender may repeat one for those who join late.
    pub(crate) is_first: bool,
    pub(crate) klv: Klv,
}

impl GenericPiece {
    /// Bytes that it takes in a file.
    pub fn size(&self) -> usize {
        self.klv.size()
    }
}

/// The latest content of each generic stream, up to 64 MiB in all.
#[derive(Clone, Debug, Default)]
pub struct GenericStreams {
    pub(crate) streams: BTreeMap<u32, Vec<Klv>>,
    bytes: usize,
}

impl GenericStreams {
    /// Says whether there was room for `piece`.
    pub fn add(&mut self, piece: &GenericPiece) -> bool {
        // Each KLV costs memory beyond its bytes.
        let cost = |klv: &Klv| klv.size() + size_of::<Klv>();
        if piece.is_first
            && let Some(replaced) = self.streams.remove(&piece.sid)
        {
            self.bytes -= replaced.iter().map(cost).sum::<usize>();
        }
        let fits = self.bytes + cost(&piece.klv) <= limits::GENERIC_BYTES;
        if fits {
            self.bytes += cost(&piece.klv);
            // The copy does not keep a whole receive buffer alive.
            let copy = Klv::new(piece.klv.key, piece.klv.value.to_vec());
            self.streams.entry(piece.sid).or_default().push(copy);
        }
        fits
    }

    /// Every KLV, stream by stream.
    pub fn pieces(&self) -> impl Iterator<Item = GenericPiece> {
        self.streams.iter().flat_map(|(&sid, triplets)| {
            triplets
                .iter()
                .enumerate()
                .map(move |(index, klv)| GenericPiece {
                    sid,
                    is_first: index == 0,
                    klv: klv.clone(),
                })
        })
    }
}
