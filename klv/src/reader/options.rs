//! The reader's settings.

use std::time::Duration;

/// What the reader needs to know of the link, and of the user's wishes.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Whether bytes can go missing without a call to [`Reader::gap`](crate::Reader::gap), as over
    /// plain UDP.
    pub is_unnumbered: bool,
    /// A loss up to this long is filled with stand-ins. A longer one is a jump.
    pub max_gap: Duration,
    /// On joining late, the units of this long before the header are yielded too.
    pub lookback: Duration,
    /// Whether [`Event::Foreseen`](crate::Event::Foreseen) is wanted.
    pub foresees: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            is_unnumbered: false,
            max_gap: Duration::from_secs(10),
            lookback: Duration::ZERO,
            foresees: false,
        }
    }
}
