//! ST 2110-20, -30 and -40: the ordered RTP payloads of a session's flows, made into packets on one
//! timeline.

mod audio;
mod canvas;
mod clock;
mod demuxer;
mod fuzzing;
mod outbox;
mod program;
#[cfg(test)]
mod tests;
mod video;

pub use demuxer::St2110Demuxer;
pub use fuzzing::fuzz;
