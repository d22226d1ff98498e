//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use tracing::Level;

use crate::config::{Config, Destination, Input, Relay, UsageError, trim, trim_value};
use crate::{demo, export, inspect, send};

/// Joins MXF Live streams, records each take as OP1a, and feeds DASH, HLS and CMAF ingest.
#[derive(Parser)]
#[command(name = "mxfgw", version)]
pub(crate) struct Cli {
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
pub(crate) enum Command {
    /// Run the gateway
    Run {
        /// Without one, only the outputs that flags name are on; and without --input too, mxfgw.toml or the defaults
        #[arg(value_name = "CONFIG.toml")]
        config: Option<PathBuf>,
        #[command(flatten)]
        flags: Flags,
    },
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

#[derive(Args, Default)]
pub(crate) struct Flags {
    /// An input: udp://, rtp://, tcp://, freed:// or opentrackio:// with an address to listen on; an SDP or MXF file; or - for standard input
    #[arg(long, value_name = "NAME=URL")]
    input: Vec<String>,
    /// Record takes in this folder; given again, in a mirror too
    #[arg(long, value_name = "DIR")]
    record: Vec<PathBuf>,
    /// Write DASH and HLS to DIR/NAME/
    #[arg(long, value_name = "DIR")]
    package: Option<PathBuf>,
    /// Push CMAF to this publishing point; {input} stands for the input's name
    #[arg(long, value_name = "URL")]
    push: Vec<String>,
    /// Send an input, or `merged`, on as MXF Live to udp://, rtp:// or tcp://
    #[arg(long, value_name = "NAME=URL")]
    relay: Vec<String>,
    /// Serve the page, DASH, HLS and metrics on this address
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Override a config key, such as live.segment=4s
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Flags {
    pub(crate) fn lay_over(&self, mut config: Config) -> Result<Config, UsageError> {
        for input in &self.input {
            config
                .inputs
                .push(named("--input", input).map(|(name, url)| Input::new(name, url))?);
        }
        for relay in &self.relay {
            config
                .relays
                .push(named("--relay", relay).map(|(name, url)| Relay::new(name, url))?);
        }
        config
            .destinations
            .extend(self.push.iter().cloned().map(Destination::new));
        if let Some((dir, mirrors)) = self.record.split_first() {
            (config.record.dir, config.record.mirrors) = (dir.clone(), mirrors.to_vec());
        }
        config.package.dir = self.package.clone().unwrap_or(config.package.dir);
        config.http.listen = self.listen.clone().unwrap_or(config.http.listen);
        self.set
            .iter()
            .try_fold(config, |config, assignment| config.with(assignment))
    }
}

fn named<'a>(flag: &str, value: &'a str) -> Result<(&'a str, &'a str), UsageError> {
    // The = of a URL's option is not the one that is meant.
    match value
        .split_once('=')
        .filter(|(name, _)| !name.contains("://"))
    {
        Some((name, url)) => Ok((trim(name), trim_value(url))),
        None => Err(UsageError(format!("{flag} {value}: expected NAME=URL"))),
    }
}

/// The program's arguments, without spaces round their values.
pub(crate) fn arguments() -> impl Iterator<Item = OsString> {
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

/// One of the form `NAME=VALUE` is trimmed when it is split, since the value may name a file.
fn trim_argument(text: &str) -> &str {
    match text.split_once('=') {
        Some((_, value)) if trim_value(value) != trim(value) => text,
        _ => trim_value(text),
    }
}
