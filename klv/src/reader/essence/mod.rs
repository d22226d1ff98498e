//! One format's essence on its way from elements to units: assembled, placed, made whole, and put
//! in order. It outlives a segment, so that the next one's units can be read although its header
//! was lost.
//!
//! The steps are methods of [`EssenceReader`], and calls go one way: from `segments` to `packages`,
//! `units` and `state`.

mod packages;
mod segments;
mod state;
mod units;

pub(super) use state::EssenceReader;
