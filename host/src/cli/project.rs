//! `new`, `sdk` and `build`.

use std::path::Path;
use std::process::ExitCode;

use plugyard::app::{self, CrateKind, Selection};
use plugyard_common::text::list;

use super::Outcome;
use super::args::{Bundling, Shared};
use super::output::{self, GOOD, out, plain};
use super::terminal::Terminal;

pub(super) fn create(name: &str, is_contract: bool, is_program: bool) -> Outcome {
    let (kind, what, next) = if is_program {
        (CrateKind::Program, "program", format!("run it with `cargo run` in ./{name}"))
    } else if is_contract {
        (
            CrateKind::Contract,
            "contract",
            format!("to use it, run `cargo add --path PATH/TO/{name}` in a plugin's folder"),
        )
    } else {
        (
            CrateKind::Plugin,
            "plugin",
            format!("run it with `plugyard start {name}`, or test it with `cargo test`"),
        )
    };
    let joined = app::create_crate(name, kind)?
        .map(|root| format!(", in the workspace {}", plain(root.display())));
    out(format_args!(
        "{GOOD}created{GOOD:#} the {what} ./{name}{}\n  {next}",
        joined.unwrap_or_default()
    ));
    Ok(ExitCode::SUCCESS)
}

pub(super) fn install_sdk(folder: &Path) -> Outcome {
    let root = app::install_sdk(folder)?;
    out(format_args!(
        "{GOOD}installed{GOOD:#} the Plugyard crates in the workspace {}",
        plain(root.display())
    ));
    Ok(ExitCode::SUCCESS)
}

pub(super) fn build(folder: &Path, flags: Bundling, shared: &Shared) -> Outcome {
    let mut selection = Selection::default();
    (selection.features, selection.preset, selection.choices) =
        (flags.feature, flags.config, flags.choose);
    let bundled = app::bundle(folder, &flags.out, &selection, flags.single_feature, &Terminal)?;
    if shared.json {
        output::json(&bundled.plan);
    } else {
        let (shown, ids) = (plain(flags.out.display()), list(bundled.features));
        out(format_args!(
            "{GOOD}built{GOOD:#} {shown}, with {ids}\n  run it with `plugyard run {shown}`"
        ));
    }
    Ok(ExitCode::SUCCESS)
}
