//! The `plugyard` command: arguments in, text out. No part of the library's API.

mod args;
mod build;
mod bundle;
mod config;
mod describe;
mod graph;
mod host_file;
mod logger;
mod new;
mod output;
mod plan;
mod project;
mod recipe;
mod remote;
mod run;
mod start;

use std::process::ExitCode;

use args::{Cli, Command};
use clap::{CommandFactory, Parser};
use plugyard_api::Error;

use crate::text::error;

/// How a command ended, if it has said all there is to say itself.
type Outcome = Result<ExitCode, Error>;

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(cli) => perform(cli),
        Err(usage) if usage.use_stderr() => usage.exit(),
        Err(help) => {
            output::note_outcome(help.print());
            Ok(ExitCode::SUCCESS)
        }
    };
    let lost = output::failure().map(|why| error!(Failed, "the result cannot be written: {why}"));
    outcome.and_then(|code| lost.map_or(Ok(code), Err)).unwrap_or_else(|error| {
        output::error(&error);
        ExitCode::FAILURE
    })
}

fn perform(Cli { command, shared }: Cli) -> Outcome {
    match command {
        Command::Run { dir, hosting } => run::run(&dir, &hosting, &shared),
        Command::Start { dir, hosting } => start::start(&dir, &hosting, &shared),
        Command::Build { dir, bundling } => build::build(&dir, bundling, &shared),
        Command::New { name, contract } => {
            new::create(&name, if contract { new::Kind::Contract } else { new::Kind::Plugin })
        }
        Command::Check(survey) => plan::check(&survey, &shared),
        Command::Graph { survey, format } => graph::print(&survey, format, &shared),
        Command::Inspect { file } => plan::inspect(&file, &shared),
        Command::Config(survey) => config::print(&survey, &shared),
        Command::Completions { shell } => completions(shell),
        Command::Isolated { address } => run::isolated(&address),
        Command::Forked { address } => run::forked(&address),
        Command::Remote(request) => remote::send(request, &shared),
    }
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    // The generators would offer the hidden commands too.
    let whole = Cli::command();
    let shown = whole.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let command = clap::Command::new("plugyard").version(env!("CARGO_PKG_VERSION"));
    let mut command = command.args(whole.get_arguments()).subcommands(shown);
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "plugyard", &mut script);
    output::out(String::from_utf8_lossy(&script).trim_end());
    Ok(ExitCode::SUCCESS)
}
