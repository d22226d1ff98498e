//! Runs `ffmpeg` as a child process.

mod process;
mod supervisor;

pub(crate) use process::{FfmpegProcess, split_arguments};
pub(crate) use supervisor::Supervisor;
