//! The redundancy that a stream is sent with.

/// The ways in which a missing packet may still come. Push packets of both legs, and repaired ones,
/// like any other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    /// ST 2022-7, with up to 450 ms between the legs.
    pub has_two_legs: bool,
    /// ST 2022-1.
    pub has_parity: bool,
}
