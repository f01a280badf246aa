//! The commands that talk to a running host.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use plugyard_api::Error;
use serde_json::Value;

use super::args::{Request, Shared, WhichFolder};
use super::host_file::HostFile;
use super::output::{self, BAD, DOUBTFUL, FAINT, GOOD, STRONG, block, out, plain};
use super::plan::print_skipped;
use super::{Outcome, describe};
use crate::catalog::MAIN;
use crate::control::{self, Client, Method};
use crate::runtime::EnvironmentStatus;
use crate::text::{error, file_name};
use crate::{FeatureStatus, Skipped, State, Status};

pub(super) fn send(request: Request, shared: &Shared) -> Outcome {
    let (method, folder) = match request {
        Request::Status(WhichFolder { folder, host }) => (Method::Status {}, folder.or(host.dir)),
        Request::Emit { event, arguments, host } => {
            (Method::Emit { event, arguments: parse(arguments)? }, host.dir)
        }
        Request::Describe(WhichFolder { folder, host }) => {
            (Method::Describe {}, folder.or(host.dir))
        }
        Request::Call { feature, method, arguments, env, host } => (
            Method::Call { feature, method, arguments: parse(arguments)?, environment: env },
            host.dir,
        ),
        Request::Reload { ids, fresh, host } => (Method::Reload { ids, fresh }, host.dir),
        Request::Enable { id, host } => (Method::Enable { id }, host.dir),
        Request::Disable { id, host } => (Method::Disable { id }, host.dir),
    };
    let client = Client::connect(&socket(folder.as_deref(), shared)?)?;
    match method {
        Method::Status {} if !shared.json => print_status(&client.ask(&method)?),
        Method::Describe {} if !shared.json => describe::print(&client.ask(&method)?),
        Method::Emit { .. } if !shared.json => client.ask(&method)?,
        Method::Reload { .. } if !shared.json => {
            client.ask::<Vec<_>>(&method)?.into_iter().for_each(print_change)
        }
        Method::Enable { .. } | Method::Disable { .. } if !shared.json => {
            print_change(client.ask(&method)?)
        }
        _ => output::json(&client.ask::<Value>(&method)?),
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) fn socket(folder: Option<&Path>, shared: &Shared) -> Result<PathBuf, Error> {
    // A host keeps running when its file is spoilt, and must still be reachable.
    let from_file = || HostFile::read(folder.unwrap_or(Path::new("."))).ok()?.control;
    shared.control.clone().or_else(from_file).map_or_else(|| control::find(folder), Ok)
}

fn parse(arguments: Option<String>) -> Result<Value, Error> {
    let parsed = match arguments.as_deref() {
        None => return Ok(Value::Null),
        Some("-") => serde_json::from_reader(io::stdin().lock()),
        Some(text) => serde_json::from_str(text),
    };
    parsed.map_err(|error| error!(Failed, "the arguments are not JSON: {error}\nhelp: write them as '{{\"name\": \"value\"}}' or '[\"value\"]'"))
}

fn print_change(feature: Option<FeatureStatus>) {
    if let Some(FeatureStatus { id, version, state, generation, .. }) = feature {
        out(plain(format_args!("{id} {version} is {state}, generation {generation}")));
    }
}

fn print_status(status: &Status) {
    let Status { features, skipped, mapped, config_error, stuck, environments, build_error } =
        status;
    let mut rows =
        vec![["ID", "VERSION", "STATE", "GENERATION", "PANICS", "FILE"].map(String::from).to_vec()];
    rows.extend(features.iter().map(
        |FeatureStatus { id, version, state, generation, panics, file, environment, .. }| {
            let id = &if environment == MAIN { id.clone() } else { format!("{id}@{environment}") };
            let cells: [&dyn ToString; 6] =
                [id, version, state, generation, panics, &file_name(Path::new(file))];
            cells.map(ToString::to_string).to_vec()
        },
    ));
    let lines = output::table(&rows, |row, column| {
        match (row.checked_sub(1).map(|at| features[at].state), column) {
            (None, _) | (_, 5) => FAINT,
            (_, 0) => STRONG,
            (Some(State::Running), 2) => GOOD,
            (Some(State::Failed), 2) => BAD,
            (_, 2) => DOUBTFUL,
            _ => <_>::default(),
        }
    });
    lines.iter().for_each(out);
    let section = |title: &str, text: &dyn std::fmt::Display| {
        out(format_args!("\n{DOUBTFUL}{title}{DOUBTFUL:#} {}", block(text, 2)))
    };
    if environments.len() > 1 || environments.iter().any(|own| own.mode == "nats") {
        let mut rows = vec![
            ["ENVIRONMENT", "MODE", "STATE", "LOST EVENTS", "ADDRESS"].map(String::from).to_vec(),
        ];
        rows.extend(environments.iter().map(
            |EnvironmentStatus { name, mode, is_up, lost_events, address, .. }| {
                let cells: [&dyn ToString; 5] =
                    [name, mode, &if *is_up { "up" } else { "down" }, lost_events, address];
                cells.map(ToString::to_string).to_vec()
            },
        ));
        out("");
        output::table(&rows, |row, _| if row == 0 { FAINT } else { <_>::default() })
            .iter()
            .for_each(out);
    }
    environments
        .iter()
        .flat_map(|own| &own.disagreements)
        .for_each(|text| section("mismatch", text));
    for FeatureStatus { id, pid, .. } in features {
        pid.inspect(|pid| {
            out(format_args!("{FAINT}{} is isolated in process {pid}{FAINT:#}", plain(id)))
        });
    }
    for feature in features {
        if let Some(error) = feature
            .last_error
            .as_ref()
            .filter(|error| !skipped.iter().any(|each| each.reason == **error))
        {
            section("last error", &format_args!("of {}\n{error}", feature.id));
        }
    }
    let with_consequence = |each: &Skipped| {
        let is_its = |own: &&FeatureStatus| each.concerns(&own.id, Some(&own.file));
        let (mut own, mut each) = (features.iter().filter(is_its).peekable(), each.clone());
        if own.peek().is_some() && own.all(|own| own.state == State::Running) {
            each.reason += "\nnote: the earlier build keeps running";
        }
        each
    };
    print_skipped(&Vec::from_iter(skipped.iter().map(with_consequence)));
    for library in mapped {
        section(
            "still mapped",
            &format_args!(
                "{} {} ({})\n{}",
                library.id,
                library.version,
                file_name(Path::new(&library.file)),
                library.reason
            ),
        );
    }
    config_error.iter().for_each(|error| section("refused", &format_args!("settings\n{error}")));
    build_error.iter().for_each(|error| section("error:", error));
    stuck.iter().for_each(|stuck| section("stuck", stuck));
}
