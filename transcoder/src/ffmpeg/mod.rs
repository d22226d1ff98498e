//! Runs `ffmpeg` as a child process.

mod process;
mod supervisor;

pub(crate) use process::{Child, words};
pub(crate) use supervisor::Supervisor;
