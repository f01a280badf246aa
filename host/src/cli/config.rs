//! `config`: every setting, and where it came from.

use std::process::ExitCode;

use super::args::{Hosting, Shared, Survey};
use super::output::{self, FAINT};
use super::plan::FolderPlan;
use super::recipe::Recipe;
use super::{Outcome, remote};
use crate::config::Leaf;
use crate::control::{Client, Method};

pub(super) fn print(survey: &Survey, shared: &Shared) -> Outcome {
    let Survey { dir: folder, build, selection } = survey;
    let has_flags = *build
        || selection.config.is_some()
        || !(selection.set.is_empty()
            && selection.feature.is_empty()
            && selection.choose.is_empty());
    let host = remote::socket(Some(folder), shared).and_then(|socket| Client::connect(&socket));
    let leaves: Vec<Leaf> = match host {
        Ok(host) if !has_flags => {
            host.ask(&Method::Config { environment: selection.env.clone() })?
        }
        Err(error) if shared.control.is_some() => return Err(error),
        _ => {
            let flags = Hosting { selection: selection.clone(), no_watch: true, ..<_>::default() };
            let mut builder = Recipe::new(folder, flags, None)?.builder()?;
            builder.libraries = FolderPlan::new(survey)?.libraries;
            builder.prepare()?.supervisor.settings_in_plan()?
        }
    };
    if shared.json {
        output::json(&leaves);
    } else {
        let rows: Vec<_> = leaves
            .iter()
            .map(|Leaf { key, value, origin }| {
                vec![format!("{key} = {value}"), format!("# {origin}")]
            })
            .collect();
        output::table(&rows, |_, column| [<_>::default(), FAINT][column])
            .iter()
            .for_each(output::out);
    }
    Ok(ExitCode::SUCCESS)
}
