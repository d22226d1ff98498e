//! The writer. Files and streams share one multiplexer, and differ only in where header metadata
//! goes.

mod file;
mod indexer;
mod multiplexer;
mod salvage;
mod stream;

pub use file::{Closing, FileWriter};
pub use salvage::{Salvage, Salvaged, Unsalvageable};
pub use stream::StreamWriter;
