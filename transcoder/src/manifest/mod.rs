//! The list of a presentation's segments, and the manifests that are written from it.

mod dash;
mod date;
mod documents;
mod hls;
mod hls_master;
mod naming;
mod presentation;
mod rendition;
mod xml;

pub use hls::Reload;
pub use naming::{Naming, Scheme};
pub use presentation::Presentation;
