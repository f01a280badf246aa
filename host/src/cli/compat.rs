//! `compat`: what has changed between two builds of a plugin.

use std::path::Path;
use std::process::ExitCode;

use plugyard::app::{self, Comparison, Finding, Verdict};

use super::Outcome;
use super::args::Shared;
use super::output::{self, BAD, DOUBTFUL, GOOD, STRONG, block, out, plain};

pub(super) fn print(
    old: &Path,
    new: &Path,
    settings: &[(String, String)],
    shared: &Shared,
) -> Outcome {
    let comparison = app::compare(old, new, settings, &super::terminal::Terminal)?;
    if shared.json {
        output::json(&comparison);
    } else {
        print_findings(&comparison.changes);
        out(if comparison.changes.is_empty() { "nothing has changed\n" } else { "" });
        out(conclusion(&comparison));
    }
    Ok(if comparison.hides_break { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

pub(super) fn print_fit(
    library: &Path,
    program: &Path,
    settings: &[(String, String)],
    shared: &Shared,
) -> Outcome {
    let fit = app::check_fit(
        library,
        &plugyard::Interface::read(program)?,
        settings,
        &super::terminal::Terminal,
    )?;
    if shared.json {
        output::json(&fit);
    } else {
        print_findings(&fit.problems);
        let (style, verb) = if fit.fits { (GOOD, "fits") } else { (BAD, "does not fit") };
        let doubt = if fit.fits && !fit.problems.is_empty() {
            ", as far as that could be checked"
        } else {
            ""
        };
        out(format_args!("{} {} {style}{verb}{style:#} the program{doubt}", fit.id, fit.version));
    }
    Ok(if fit.fits { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn print_findings(findings: &[Finding]) {
    for findings in findings.chunk_by(|one, next| heading(one) == heading(next)) {
        out(format_args!("{STRONG}{}{STRONG:#}", plain(heading(&findings[0]))));
        findings.iter().for_each(print_finding);
    }
}

fn heading(Finding { area, name, .. }: &Finding) -> String {
    format!("{} {name}", format!("{area:?}").to_lowercase()).trim_end().to_owned()
}

fn print_finding(finding: &Finding) {
    let (style, word) = match finding.verdict {
        Verdict::Compatible => (GOOD, "fits"),
        Verdict::Breaking => (BAD, "breaks"),
        _ => (DOUBTFUL, "unknown"),
    };
    out(format_args!("  {style}{word:7}{style:#} {}", block(&finding.message, 10)));
}

fn conclusion(comparison: &Comparison) -> String {
    let Comparison { id, old_version: old, new_version: new, .. } = comparison;
    match comparison {
        Comparison { hides_break: true, .. } => format!(
            "{id} {new} {BAD}cannot replace{BAD:#} {old}, and its version number hides that\n\
             help: fix what breaks, or make it {}",
            comparison.next_breaking_version()
        ),
        Comparison { can_replace: false, .. } => {
            format!("{id} {new} cannot replace {old}, as its version number says")
        }
        Comparison { is_complete: false, .. } => {
            format!("{id} {new} can replace {old}, as far as they could be compared")
        }
        _ => format!("{id} {new} {GOOD}can replace{GOOD:#} {old}"),
    }
}
