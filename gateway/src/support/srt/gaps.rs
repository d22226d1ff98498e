//! Finds where in the stream `rsrt` gave up on packets. It only counts them, but we know which
//! packets it was given.

use std::collections::VecDeque;

use bytes::Bytes;

use super::packet::distance;

/// The most packets that a connection holds: 750 ms at 900 Mbit/s.
pub(super) const BUFFER_PACKETS: usize = 1 << 16;

#[derive(Debug, PartialEq)]
pub(super) enum Piece {
    Payload(Bytes),
    /// This many packets are missing here.
    Gap(usize),
}

#[derive(Clone, Copy, PartialEq)]
enum Slot {
    Missing,
    /// It has only just filled a hole, which `rsrt` may have skipped a moment before.
    Late,
    Held,
}

#[derive(Default)]
pub(super) struct GapFinder {
    /// The number of the first packet that has been neither delivered nor skipped.
    first: u32,
    slots: VecDeque<Slot>,
    has_late: bool,
}

impl GapFinder {
    pub(super) fn new(first: u32) -> GapFinder {
        GapFinder {
            first,
            ..GapFinder::default()
        }
    }

    /// The packets that are yet to be delivered or skipped.
    pub(super) fn outstanding(&self) -> usize {
        self.slots.len()
    }

    /// `rsrt` is being given this packet.
    pub(super) fn note(&mut self, sequence: u32) {
        let Ok(place) = usize::try_from(distance(self.first, sequence)) else {
            return;
        };
        match self.slots.get_mut(place) {
            Some(slot @ Slot::Missing) => {
                *slot = Slot::Late;
                self.has_late = true;
            }
            None if place < BUFFER_PACKETS => {
                self.slots.resize(place, Slot::Missing);
                self.slots.push_back(Slot::Held);
            }
            _ => {}
        }
    }

    /// Since the last call, `rsrt` has delivered `payloads` and skipped `skipped` packets.
    pub(super) fn place(&mut self, payloads: Vec<Bytes>, skipped: usize) -> Vec<Piece> {
        let span = payloads.len() + skipped;
        let known = span.min(self.slots.len());
        let mut slots: Vec<Slot> = self.slots.drain(..known).collect();
        slots.resize(span, Slot::Missing);
        self.first = self.first.wrapping_add(span as u32);
        if std::mem::take(&mut self.has_late) {
            for slot in self.slots.iter_mut().filter(|slot| **slot == Slot::Late) {
                *slot = Slot::Held;
            }
        }
        if skipped == 0 {
            return payloads.into_iter().map(Piece::Payload).collect();
        }
        let count = |wanted| slots.iter().filter(|slot| **slot == wanted).count();
        let missing = count(Slot::Missing);
        let doubtful = missing + count(Slot::Late);
        if skipped == missing {
            interleave(payloads, slots.iter().map(|slot| *slot == Slot::Missing))
        } else if skipped == doubtful {
            interleave(payloads, slots.iter().map(|slot| *slot != Slot::Held))
        } else if (missing..doubtful).contains(&skipped) {
            certain_ends(payloads, &slots)
        } else {
            // A packet that came was of no use, as when it cannot be decrypted. It could be any.
            vec![Piece::Gap(span)]
        }
    }
}

fn interleave(payloads: Vec<Bytes>, holes: impl Iterator<Item = bool>) -> Vec<Piece> {
    let mut payloads = payloads.into_iter();
    let mut pieces = Vec::new();
    for is_hole in holes {
        match pieces.last_mut() {
            Some(Piece::Gap(count)) if is_hole => *count += 1,
            _ if is_hole => pieces.push(Piece::Gap(1)),
            _ => pieces.extend(payloads.next().map(Piece::Payload)),
        }
    }
    pieces
}

/// Gives up what lies between the first hole and the last, since a hole in the wrong place would
/// let a damaged frame pass for whole.
fn certain_ends(mut payloads: Vec<Bytes>, slots: &[Slot]) -> Vec<Piece> {
    let is_held = |slot: &&Slot| **slot == Slot::Held;
    let head = slots.iter().take_while(is_held).count();
    let tail = slots.iter().rev().take_while(is_held).count();
    payloads.drain(head..payloads.len() - tail);
    let middle = head..slots.len() - tail;
    interleave(payloads, (0..slots.len()).map(|at| middle.contains(&at)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Just before the sequence numbers wrap.
    const FIRST: u32 = 0x7fff_fffd;

    fn finder_given(places: &[u32]) -> GapFinder {
        let mut finder = GapFinder::new(FIRST);
        give(&mut finder, places);
        finder
    }

    fn give(finder: &mut GapFinder, places: &[u32]) {
        for place in places {
            finder.note((FIRST + place) & 0x7fff_ffff);
        }
    }

    /// Each letter is a payload, and each dot a packet that is reported missing.
    fn placed(finder: &mut GapFinder, letters: &str, skipped: usize) -> String {
        let payloads = letters.bytes().map(|letter| Bytes::from(vec![letter]));
        let pieces = finder.place(payloads.collect(), skipped);
        let show = |piece| match piece {
            Piece::Payload(bytes) => char::from(bytes[0]).to_string(),
            Piece::Gap(count) => ".".repeat(count),
        };
        pieces.into_iter().map(show).collect()
    }

    #[test]
    fn holes_are_placed_exactly_across_the_wrap() {
        let mut finder = finder_given(&[0, 1, 4, 1, 6, 8]);
        assert_eq!(placed(&mut finder, "abeg", 3), "ab..e.g");
        give(&mut finder, &[2, 7, 10]);
        assert_eq!(placed(&mut finder, "", 0), "");
        assert_eq!(placed(&mut finder, "hik", 1), "hi.k");
        assert_eq!(finder.outstanding(), 0);
    }

    #[test]
    fn a_repair_at_the_last_moment_may_or_may_not_have_been_in_time() {
        let given = [0, 2, 4, 5, 1];
        assert_eq!(placed(&mut finder_given(&given), "abcef", 1), "abc.ef");
        assert_eq!(placed(&mut finder_given(&given), "acef", 2), "a.c.ef");
        let given = [0, 2, 4, 5, 1, 3];
        assert_eq!(placed(&mut finder_given(&given), "acdef", 1), "a...ef");
    }

    #[test]
    fn a_skip_that_nothing_explains_spoils_the_batch() {
        assert_eq!(placed(&mut finder_given(&[0, 1, 2]), "ac", 1), "...");
    }
}
