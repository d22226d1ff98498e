//! The writer. Files and streams share one multiplex, and differ only in where header metadata goes.

mod file;
mod indexer;
mod multiplex;
mod stream;

pub use file::{Closing, FileWriter};
pub use stream::StreamWriter;
