//! Prints how a host is doing.

use std::path::Path;

use plugyard::app::MAIN;
use plugyard::{EnvironmentStatus, FeatureStatus, Skipped, State, Status};
use plugyard_common::text::file_name;

use super::output::{self, BAD, DOUBTFUL, FAINT, GOOD, STRONG, block, out, plain};
use super::plan::print_skipped;

pub(super) fn print_change(feature: Option<FeatureStatus>) {
    if let Some(FeatureStatus { id, version, state, generation, .. }) = feature {
        out(plain(format_args!("{id} {version} is {state}, generation {generation}")));
    }
}

pub(super) fn print_status(status: &Status) {
    let Status {
        features,
        skipped,
        mapped,
        config_error,
        stuck,
        environments,
        build_error,
        state_error,
        ..
    } = status;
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
    for FeatureStatus { id, calls_answering, calls_awaiting, futures, is_draining, .. } in features
    {
        if calls_answering + calls_awaiting + futures > 0 {
            let id = plain(format_args!(
                "{id}{}",
                if *is_draining { ", which is draining" } else { "" }
            ));
            out(format_args!(
                "{FAINT}in flight in {id}: calls answering {calls_answering}, calls awaiting {calls_awaiting}, futures {futures}{FAINT:#}"
            ));
        }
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
        let is_its =
            |own: &&FeatureStatus| each.id.as_ref() == Some(&own.id) || each.file == own.file;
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
    state_error.iter().for_each(|error| section("error:", error));
    stuck.iter().for_each(|stuck| section("stuck", stuck));
}
