//! Why a datagram gave no sample.

/// A datagram, or a part of one, that could not be used.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct Rejection {
    /// One word, for a metric's label.
    pub kind: &'static str,
    /// What was wrong, for the log.
    pub cause: String,
}

impl Rejection {
    pub(crate) fn new(kind: &'static str, cause: String) -> Rejection {
        Rejection { kind, cause }
    }
}
