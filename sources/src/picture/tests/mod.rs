//! The framer on what other programs encode, and other programs on the files that come of it.

mod fields;
mod files;
mod framing;
mod support;
mod timecode;
