//! Caps on what a sender can make the reader hold. docs/reference/limits.md lists them for users.

/// One KLV value. An 8K frame of 16-bit RGB is 212 MB.
pub(crate) const KLV_BYTES: u64 = 256 << 20;
/// All elements of one edit unit.
pub(crate) const UNIT_BYTES: usize = 320 << 20;
pub(crate) const UNIT_ELEMENTS: usize = 4096;
/// One repetition of the header metadata. Cameras write 16 MiB.
pub(crate) const HEADER_BYTES: u64 = 64 << 20;
pub(crate) const HEADER_SETS: usize = 65_536;
/// Local items in all sets of one header.
pub(crate) const HEADER_ITEMS: usize = 1 << 20;
/// Strong references from a package down.
pub(crate) const REFERENCE_DEPTH: usize = 32;
/// Tracks in one package.
pub(crate) const TRACKS: usize = 1024;
/// A partition pack, or the fill that takes it to the grid.
pub(crate) const PACK_BYTES: u64 = 1 << 20;
/// Pictures held while their display order is open.
pub(crate) const REORDER_PICTURES: usize = 64;
/// Units that wait, after a loss, for the header that will place them.
pub(crate) const UNPLACED_BYTES: u64 = 256 << 20;
/// Entries of a sender's index that are kept to help with that.
pub(crate) const INDEX_ENTRIES: usize = 1 << 16;
/// All generic streams of one segment.
pub(crate) const GENERIC_BYTES: usize = 64 << 20;
