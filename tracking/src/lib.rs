//! Tracker protocols, camera poses and exports, with no sockets or clocks.
//!
//! A [`Decoder`] turns a tracker's datagrams into samples, and [`values`] says what a sample means.
//! A [`RowBuilder`] names all the values in an edit unit, and an [`Exporter`] writes them out.
//!
//! ```
//! use mxf_tracking::{Decoder, freed_message, values};
//! use std::time::SystemTime;
//!
//! let datagram = freed_message([90.0, 0.0, 0.0], [0.0, 0.0, 1.5]);
//! let outcomes = Decoder::freed().push(&datagram, SystemTime::now());
//! let sample = outcomes[0].as_ref().expect("a valid message");
//! assert!(values(sample).contains(&("pan_deg", 90.0.into())));
//! ```

mod decoder;
mod export;
mod freed;
#[doc(hidden)]
pub mod fuzzing;
mod opentrackio;
mod pose;
mod rejection;
mod rows;
mod values;

pub use decoder::Decoder;
pub use export::{ExportFormat, Exporter};
pub use freed::message as freed_message;
pub use rejection::Rejection;
pub use rows::{Row, RowBuilder};
pub use values::values;
