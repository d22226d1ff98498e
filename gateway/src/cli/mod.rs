//! The command line, with a file for each subcommand.

mod arguments;
mod check_config;
mod demo;
mod export;
mod inspect;
mod recover;
mod run;
mod send;
mod verify;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::config::UsageError;
use crate::support::{log, sys};
use arguments::{Cli, Command};

/// Runs the subcommand, and returns its exit status.
pub fn main() -> ExitCode {
    let cli = Cli::parse_from(arguments::trimmed());
    log::init(cli.log, cli.log_json);
    sys::keep_freed_buffers();
    let Err(error) = dispatch(cli.command) else {
        return ExitCode::SUCCESS;
    };
    log::fatal(&error, cli.log_json);
    ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
}

fn dispatch(command: Command) -> Result<()> {
    match command {
        Command::Run(arguments) => run::run(arguments),
        Command::Demo(arguments) => demo::demo(&arguments),
        Command::Send(arguments) => send::send(&arguments),
        Command::Inspect(arguments) => inspect::inspect(&arguments),
        Command::Verify { path } => verify::verify(&path),
        Command::Recover { dir } => recover::recover(&dir),
        Command::Export(arguments) => export::export(&arguments),
        Command::CheckConfig { config } => check_config::check_config(&config),
        Command::Completions { shell } => completions(shell),
        Command::Manual { dir } => Ok(clap_mangen::generate_to(Cli::command(), dir)?),
    }
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "mxfgw", &mut script);
    log::print(&String::from_utf8_lossy(&script))
}
