//! What the gateway hands over for the metadata and text tracks.

use std::time::SystemTime;

use mxf_klv::Timecode;

/// Something that happened at a frame.
#[derive(Clone, Debug)]
pub struct Cue {
    /// The frame, and when the unit that says so arrived; `None` for now.
    pub at: Option<(Timecode, SystemTime)>,
    /// What it was.
    pub topic: Topic,
    /// The input that it came from, or empty.
    pub source: String,
    /// JSON for a take or for values; else text or XML.
    pub text: String,
}

/// What a [`Cue`] tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// A take's first frame.
    TakeStart,
    /// The frame after its last.
    TakeStop,
    /// Lens, camera or tracking values.
    Values,
    /// An operator's words.
    Note,
    /// An XML document: a caption if it is TTML, else a comment.
    Document,
}
