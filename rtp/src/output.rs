//! What a receiver gives out and counts.

/// What a [`Receiver`](crate::Receiver) gives out, in the sender's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output<'a> {
    /// The next bytes of the stream, and their packet's timestamp.
    Payload(&'a [u8], u32),
    /// Packets that will not come.
    Gap {
        /// How many.
        packets: u64,
    },
    /// What follows is from another sender, or from one that has restarted.
    NewSender {
        /// Its synchronization source.
        ssrc: u32,
    },
}

/// Packets counted since the receiver was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Given up on.
    pub lost: u64,
    /// Came after a later one, and in time.
    pub reordered: u64,
    /// Came twice, or after they were given up.
    pub duplicates: u64,
    /// Came from another sender while the first was still sending.
    pub foreign: u64,
}
