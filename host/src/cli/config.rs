//! `config`: every setting, and where it came from.

use std::process::ExitCode;

use plugyard::app::{self, Application, EffectiveSetting, Method, Options};

use super::args::{PlanFlags, Shared};
use super::output::{self, FAINT};
use super::terminal::Terminal;
use super::{Outcome, plan};

pub(super) fn print(flags: &PlanFlags, shared: &Shared) -> Outcome {
    let (PlanFlags { dir, build, selection, .. }, mut options) = (flags, Options::default());
    options.selection.environment.clone_from(&selection.env);
    let has_flags = *build || options.selection != selection.into();
    let leaves: Vec<EffectiveSetting> = match app::connect(Some(dir), shared.control.as_deref()) {
        Ok(host) if !has_flags => {
            host.ask(&Method::Config { environment: selection.env.clone() })?
        }
        Err(error) if shared.control.is_some() => return Err(error),
        _ => {
            options.selection = selection.into();
            Application::open(dir, options, &Terminal)?.settings(&plan::plan(flags)?)?
        }
    };
    if shared.json {
        output::json(&leaves);
    } else {
        let rows: Vec<_> = leaves
            .iter()
            .map(|EffectiveSetting { key, value, origin, .. }| {
                vec![format!("{key} = {value}"), format!("# {origin}")]
            })
            .collect();
        output::table(&rows, |_, column| [<_>::default(), FAINT][column])
            .iter()
            .for_each(output::out);
    }
    Ok(ExitCode::SUCCESS)
}
