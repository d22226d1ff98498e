//! `mxfgw`, the MXF Live gateway. docs/architecture.md shows how the modules fit.

mod cli;
mod client;
mod config;
mod demo;
mod export;
mod ingest;
mod input;
mod inspect;
mod live;
mod log;
mod metrics;
mod net;
mod origin;
mod push;
mod queue;
mod record;
mod recover;
mod relay;
mod run;
mod send;
mod stop;
mod sys;
mod tls;
mod tracker;
mod verify;

use std::process::ExitCode;

use clap::Parser;

use cli::{Cli, Command};
use config::{Config, UsageError};

fn main() -> ExitCode {
    let cli = Cli::parse();
    log::init(cli.log);
    sys::keep_freed_buffers();
    let outcome = match cli.command {
        Command::Run(arguments) => arguments.config().map_err(Into::into).and_then(run::run),
        Command::Demo(arguments) => demo::demo(&arguments),
        Command::Send(arguments) => send::send(&arguments),
        Command::Inspect(arguments) => inspect::inspect(&arguments),
        Command::Verify { path } => verify::verify(&path),
        Command::Recover { dir } => recover::recover(&dir),
        Command::Export(arguments) => export::export(&arguments),
        Command::CheckConfig { config } => check_config(&config),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::fatal(&error);
            ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
        }
    }
}

fn check_config(path: &std::path::Path) -> anyhow::Result<()> {
    Config::load(path)?.check()?;
    log::print(&format!("{}: ok", path.display()))
}
