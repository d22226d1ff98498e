//! Gives each package its timecode: by counting, and after a loss by whatever the stream says next.
//!
//! Packages whose place is not certain wait here. Each run of them that came without a break moves
//! as one, between the earliest place that those before leave it and the latest that those after
//! do.
//!
//! The steps are methods of [`Timeline`], and calls go one way: from `headers` to `locate`,
//! `release`, `runs` and `state`.

mod headers;
mod locate;
mod release;
mod runs;
mod state;

pub(super) use state::{ByteLoss, Timeline, TimelineEvent};
