//! `check` and `inspect`: what the manifests say, with no plugin code run.

use std::path::Path;
use std::process::ExitCode;

use plugyard::app::{self, EnvironmentPlan, Manifest, PanicStrategy, Plan, PlannedFeature};
use plugyard::{Error, Interface, Skipped};
use plugyard_common::text::file_name;

use super::Outcome;
use super::args::{PlanFlags, Shared};
use super::output::{self, DOUBTFUL, FAINT, STRONG, block, plain};
use super::terminal::Terminal;

pub(super) fn plan(
    PlanFlags { dir, build, program, selection }: &PlanFlags,
) -> Result<Plan, Error> {
    let mut selection = app::Selection::from(selection);
    selection.program = program.as_ref().map(Interface::read).transpose()?;
    match build {
        true => Plan::after_build(dir, &selection, &Terminal),
        false => Plan::new(dir, &selection, &Terminal),
    }
}

/// What runs where, unless all of it runs in `main`.
pub(super) fn print_layout(plan: &Plan) {
    for (name, EnvironmentPlan { multi, candidate, browser, features, .. }) in
        plan.environments.iter().filter(|_| plan.environments.len() > 1)
    {
        let kind = [
            multi.then(|| " (multi)".to_owned()),
            browser.map(|kind| format!(" ({kind})")),
            candidate.as_ref().map(|candidate| format!(" (as {candidate})")),
        ];
        let kind: String = kind.into_iter().flatten().collect();
        output::out(format_args!("\nin {STRONG}{name}{STRONG:#}{kind}\n  {}", features.join(", ")));
    }
}

pub(super) fn print_skipped(skipped: &[Skipped]) {
    for each in skipped {
        let text = block(each, 2);
        let (word, rest) = text.split_once(' ').unwrap_or_default();
        output::out(format_args!("\n{DOUBTFUL}{word}{DOUBTFUL:#} {rest}"));
    }
}

pub(super) fn check(flags: &PlanFlags, shared: &Shared) -> Outcome {
    let plan = plan(flags)?;
    if shared.json {
        output::json(&plan.to_json(|_, _| {}));
    } else {
        let row = |own: &PlannedFeature| {
            let Manifest { id, version, .. } = own.manifest();
            vec![id.clone(), version.to_string(), file_name(own.path()).into_owned()]
        };
        let rows: Vec<_> = plan.features.iter().map(row).collect();
        output::table(&rows, |_, column| [STRONG, <_>::default(), FAINT][column])
            .iter()
            .for_each(output::out);
        print_layout(&plan);
        print_skipped(&plan.skipped);
        output::out(format_args!(
            "\n{} to run, {} skipped",
            plan.features.len(),
            plan.skipped.len()
        ));
        if flags.program.is_none()
            && plan.skipped.iter().any(|own| own.kind == "missing_dependency")
        {
            output::err(
                "note: if a program supplies what is missing, name the file of its interface with `--program`",
            );
        }
        if plan.has_settings {
            output::err(
                "note: checking the keys and values of the settings takes plugin code; `plugyard config` does that",
            );
        }
    }
    Ok(if plan.skipped.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub(super) fn inspect(path: &Path, shared: &Shared) -> Outcome {
    match app::inspect(path)? {
        manifest if shared.json => output::json(&manifest),
        Some(manifest) => print_manifest(&manifest),
        None => output::out(format_args!(
            "{} has no manifest, so it is not a plugin",
            plain(path.display())
        )),
    }
    Ok(ExitCode::SUCCESS)
}

fn print_manifest(manifest: &Manifest) {
    let requires = |optional| {
        manifest
            .requires
            .iter()
            .filter(move |edge| edge.optional == optional)
            .map(ToString::to_string)
    };
    let fields: [(_, Vec<_>); 8] = [
        (
            "lives in",
            manifest
                .environments
                .iter()
                .map(|own| {
                    own.browser.map_or(own.name.clone(), |kind| format!("{} ({kind})", own.name))
                })
                .collect(),
        ),
        ("tier", vec![format!("{:?}", manifest.tier).to_lowercase()]),
        ("requires", requires(false).collect()),
        ("optional", requires(true).collect()),
        ("provides", manifest.contracts.provides.clone()),
        ("listens", manifest.contracts.listens.clone()),
        ("emits", manifest.contracts.emits.clone()),
        (
            "panic",
            (manifest.panic == PanicStrategy::Abort)
                .then(|| "abort".to_owned())
                .into_iter()
                .collect(),
        ),
    ];
    output::out(format_args!("{STRONG}{}{STRONG:#}", plain(manifest)));
    for (name, values) in fields.iter().filter(|(_, values)| !values.is_empty()) {
        output::out(format_args!("  {FAINT}{name:9}{FAINT:#} {}", plain(values.join("; "))));
    }
}
