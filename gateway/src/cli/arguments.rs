//! The command line.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use tracing::Level;

use super::{demo, export, inspect, run, send};
use crate::config::{trim, trim_value, without_secrets, without_secrets_of};

/// Joins MXF Live streams, records each take as OP1a, and feeds DASH, HLS and CMAF ingest.
#[derive(Parser)]
#[command(name = "mxfgw", version)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, global = true, default_value = "info", value_name = "LEVEL")]
    pub log: Level,
    /// Log a JSON object a line
    #[arg(long, global = true)]
    pub log_json: bool,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run the gateway
    Run(run::Arguments),
    /// Run a simulated set into the gateway, on loopback
    Demo(demo::Arguments),
    /// Send an OP1a file as an MXF Live stream, in real time
    Send(send::Arguments),
    /// Show what a file or stream holds, and where it departs from the spec
    Inspect(inspect::Arguments),
    /// Check the structure and the checksums of recordings
    Verify {
        /// A recording, or a folder of them
        path: PathBuf,
    },
    /// Finish the recordings that a crash left open
    Recover {
        /// A record folder
        dir: PathBuf,
    },
    /// Write a file's camera, lens and tracking values to standard output, a row a frame
    Export(export::Arguments),
    /// Check a config file, with its secrets and certificates, without opening a port
    CheckConfig {
        #[arg(value_name = "CONFIG.toml")]
        config: PathBuf,
    },
    /// Write a shell's completions to standard output
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

/// The program's arguments, without spaces around their values. If they hold a secret and are not
/// valid, the program ends here.
pub(super) fn trimmed() -> Vec<OsString> {
    let arguments: Vec<_> = without_spaces().collect();
    exit_if_error_quotes_secret(&arguments);
    arguments
}

/// clap quotes the argument or the value that it refuses.
fn exit_if_error_quotes_secret(arguments: &[OsString]) {
    let mut secrets = Vec::new();
    for argument in arguments.iter().filter_map(|argument| argument.to_str()) {
        if without_secrets(argument) != argument {
            secrets.push(argument);
            secrets.extend(argument.split_once('=').map(|(_, value)| value));
        }
    }
    if secrets.is_empty() {
        return;
    }
    let Err(error) = Cli::try_parse_from(arguments) else {
        return;
    };
    let message = error.to_string();
    let shown = without_secrets_of(&message, secrets);
    if shown != message {
        let _ = write!(std::io::stderr(), "{shown}");
        std::process::exit(error.exit_code());
    }
}

fn without_spaces() -> impl Iterator<Item = OsString> {
    std::env::args_os().map(|argument| {
        let Some(text) = argument.to_str() else {
            return argument;
        };
        match text.split_once('=') {
            Some((flag, value)) if flag.starts_with("--") => {
                format!("{flag}={}", trim_argument(value)).into()
            }
            _ => trim_argument(text).into(),
        }
    })
}

/// An argument of the form `NAME=VALUE` is trimmed when it is split, since the value may name a
/// file.
fn trim_argument(text: &str) -> &str {
    match text.split_once('=') {
        Some((_, value)) if trim_value(value) != trim(value) => text,
        _ => trim_value(text),
    }
}
