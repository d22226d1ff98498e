//! Logging, and the few lines that go to standard output.

use std::io::{self, Write};

use anyhow::Context;
pub(crate) use mxf_cloud::{Throttle, printable};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub(crate) fn init(level: Level, is_json: bool) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = if is_json {
        lines.json().flatten_event(true).boxed()
    } else {
        lines.boxed()
    };
    let own_crates = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), level)
        .with_target("mxf_cloud", level);
    tracing_subscriber::registry()
        .with(lines)
        .with(own_crates)
        .init();
}

/// One line, with every cause in the chain.
pub(crate) fn fatal(error: &anyhow::Error, is_json: bool) {
    if is_json {
        tracing::error!("{error:#}");
        return;
    }
    // With standard error closed there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "mxfgw: {}", printable(&format!("{error:#}")));
}

/// As `println!`, but a closed pipe is an error and not a panic.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}").context("cannot write to standard output")
}
