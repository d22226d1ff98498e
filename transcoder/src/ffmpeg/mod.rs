//! Runs `ffmpeg` as a child process. What the gateway shares of it is not part of the stable API.

mod process;
pub mod sound_pipe;
mod supervisor;

pub use process::FfmpegProcess;
pub(crate) use process::split_arguments;
pub use supervisor::Supervisor;
