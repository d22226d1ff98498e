//! The inside of the `mxfgw` program. It is a library only so that the fuzz targets can reach its
//! parsers, and has no API.
//!
//! Imports go one way: `cli`, `app`, `http`, then `inputs` and `outputs`, then `config` and
//! `support`. docs/design/architecture.md shows how they fit.

mod app;
mod cli;
mod config;
#[doc(hidden)]
pub mod fuzzing;
mod http;
mod inputs;
mod outputs;
mod support;

#[doc(hidden)]
pub use cli::main;
