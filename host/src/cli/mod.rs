//! The `plugyard` command: arguments in, text out. It is not part of the library's API, and reaches the host
//! only through that.

mod args;
mod compat;
mod config;
mod describe;
mod graph;
mod output;
mod plan;
mod project;
mod remote;
mod status;
mod terminal;

use std::process::ExitCode;

use args::{Cli, Command};
use clap::{CommandFactory, Parser};
use plugyard::app::{self, Application, Dashboard};
use plugyard::{Error, Problem};
use plugyard_common::error;
use serde_json::json;
use terminal::Terminal;

/// How a command ended, if it has said all there is to say itself.
type Outcome = Result<ExitCode, Error>;

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    if let Some(outcome) = app::serve_if_child(&Terminal) {
        return outcome
            .inspect_err(|error| output::error(error))
            .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let (is_json, outcome) = match Cli::try_parse() {
        Ok(cli) => (cli.shared.json, perform(cli)),
        Err(usage) if usage.use_stderr() => {
            if std::env::args_os().any(|argument| argument == "--json") {
                let message = usage.to_string();
                output::json(
                    &json!({"error": {"kind": "usage", "message": message.trim_end(), "facts": {}}}),
                );
            }
            usage.exit()
        }
        Err(help) => {
            output::note_outcome(help.print());
            (false, Ok(ExitCode::SUCCESS))
        }
    };
    let lost = output::failure().map(|why| error!(Failed, "the result cannot be written: {why}"));
    outcome.and_then(|code| lost.map_or(Ok(code), Err)).unwrap_or_else(|error| {
        if is_json {
            output::json(&json!({"error": Problem::from(&error)}));
        }
        output::error(&error);
        ExitCode::FAILURE
    })
}

fn perform(Cli { command, shared }: Cli) -> Outcome {
    let open = |dir, options| Application::open(dir, options, &Terminal);
    let success = |()| ExitCode::SUCCESS;
    match command {
        Command::Run { ref dir, hosting } => {
            open(dir, hosting.into_options(&shared, Dashboard::IfConfigured))?.run().map(success)
        }
        Command::Start { ref dir, hosting } => {
            open(dir, hosting.into_options(&shared, Dashboard::On))?.build_and_run().map(success)
        }
        Command::Build { dir, bundling } => project::build(&dir, bundling, &shared),
        Command::New { name, contract, program } => project::create(&name, contract, program),
        Command::Sdk { dir } => project::install_sdk(&dir),
        Command::Check(flags) => plan::check(&flags, &shared),
        Command::Graph { flags, format } => graph::print(&flags, format, &shared),
        Command::Inspect { file } => plan::inspect(&file, &shared),
        Command::Compat { old, new: Some(new), set, .. } => {
            compat::print(&old, &new, &set, &shared)
        }
        Command::Compat { old, program, set, .. } => {
            compat::print_fit(&old, &program.unwrap_or_default(), &set, &shared)
        }
        Command::Config(flags) => config::print(&flags, &shared),
        Command::Completions { shell } => completions(shell),
        Command::Remote(request) => remote::send(request, &shared),
    }
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "plugyard", &mut script);
    output::out(String::from_utf8_lossy(&script).trim_end());
    Ok(ExitCode::SUCCESS)
}
