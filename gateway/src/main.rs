//! `mxfgw`, the MXF Live gateway. docs/architecture.md shows how the modules fit.

mod api;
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
mod status;
mod stop;
mod sys;
mod tls;
mod tracker;
mod verify;
mod webhook;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use cli::{Cli, Command};
use config::{Source, UsageError};

fn main() -> ExitCode {
    let cli = Cli::parse_from(cli::arguments());
    log::init(cli.log, cli.log_json);
    sys::keep_freed_buffers();
    let outcome = match cli.command {
        Command::Run { config, flags } => Source::new(config, flags)
            .map_err(Into::into)
            .and_then(run::run),
        Command::Demo(arguments) => demo::demo(&arguments),
        Command::Send(arguments) => send::send(&arguments),
        Command::Inspect(arguments) => inspect::inspect(&arguments),
        Command::Verify { path } => verify::verify(&path),
        Command::Recover { dir } => recover::recover(&dir),
        Command::Export(arguments) => export::export(&arguments),
        Command::CheckConfig { config } => check_config(config),
        Command::Completions { shell } => completions(shell),
        Command::Manual { dir } => {
            clap_mangen::generate_to(Cli::command(), dir).map_err(Into::into)
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::fatal(&error, cli.log_json);
            ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
        }
    }
}

fn check_config(path: PathBuf) -> anyhow::Result<()> {
    run::check(&Source::new(Some(path.clone()), Default::default())?)?;
    log::print(&format!("{}: ok", path.display()))
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "mxfgw", &mut script);
    log::print(&String::from_utf8_lossy(&script))
}
