//! The receiving entity of DASH-IF ingest, at `/ingest/NAME/…`.

mod folder;
mod fuzz;
mod index;
mod multiplex;
mod object_path;
mod point;
mod quota;
mod receiver;
mod refusal;
mod splitter;
mod templates;
mod upload;

pub use fuzz::fuzz;
pub use receiver::{IngestReceiver, ReceivedFile};
pub use refusal::Refusal;
