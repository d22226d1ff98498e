//! Entry points for the fuzz targets. They are not a stable API.

pub use crate::ingest::fuzz as ingest;
