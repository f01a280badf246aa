//! Makes the crate of a plugin, a contract or a program, which builds with plain `cargo build`.
//!
//! Like `cargo new`, it joins the workspace that it is made in. Otherwise it is its own.

mod sdk;
mod workspace;

use std::path::{Path, PathBuf};
use std::{env, fs};

use plugyard_common::{Error, error};
use plugyard_loader::platform::files::real_path;
use plugyard_protocol::BoxError;
use plugyard_protocol::manifest::is_valid_id;
use workspace::Workspace;
pub(crate) use workspace::restore_sdk;

/// Names that a crate cannot have, or that this one's dependencies do.
const TAKEN: [&str; 11] = [
    "alloc",
    "core",
    "crate",
    "proc_macro",
    "self",
    "std",
    "super",
    "test",
    "_",
    "plugyard",
    "serde",
];

/// The same, after `plugyard_`.
const OUR_CRATES: [&str; 11] = [
    "abi", "admin", "api", "cluster", "common", "loader", "macros", "planner", "project",
    "protocol", "runtime",
];

/// What a new crate is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CrateKind {
    /// A plugin.
    Plugin,
    /// The traits and types that plugins share.
    Contract,
    /// A program that runs plugins.
    Program,
}

/// Makes the crate `./name`. Returns the workspace that it has joined, if it is not its own.
pub fn create_crate(name: &str, kind: CrateKind) -> Result<Option<PathBuf>, Error> {
    if !name.is_ascii() || !is_valid_id(name) {
        return Err(error!(
            Failed,
            "`{name}` cannot be an id\nhelp: use letters, digits, `-` and `_`, and begin with a letter"
        ));
    }
    let in_rust = name.replace('-', "_");
    if TAKEN.contains(&&*in_rust)
        || in_rust.strip_prefix("plugyard_").is_some_and(|own| OUR_CRATES.contains(&own))
    {
        return Err(error!(
            Failed,
            "`{name}` is taken by Rust or by a dependency\nhelp: try `my-{name}`"
        ));
    }
    fs::create_dir(name).map_err(|error| error!(Failed, "./{name} cannot be made: {error}"))?;
    write(name, kind).map_err(|error| {
        // It was made a moment ago, and holds nothing but what this wrote.
        drop(fs::remove_dir_all(name));
        error!(Failed, "./{name} cannot be written: {error}")
    })
}

/// Gives the workspace that `folder` is in this program's copy of the Plugyard crates, in place of any
/// that it has. Returns its root.
pub fn install_sdk(folder: &Path) -> Result<PathBuf, Error> {
    let install = || {
        let mut workspace =
            Workspace::around(&real_path(folder)?)?.ok_or("it is in no Cargo workspace")?;
        workspace.replace_sdk()?;
        workspace.save()
    };
    install().map_err(|error: BoxError| {
        error!(Failed, "{} cannot be given the Plugyard crates: {error}", folder.display())
    })
}

/// Returns the workspace that the crate has joined, if it is not its own.
fn write(name: &str, kind: CrateKind) -> Result<Option<PathBuf>, BoxError> {
    let (manifest, file, source) = match kind {
        CrateKind::Plugin => {
            (include_str!("templates/plugin.toml"), "lib.rs", include_str!("templates/plugin.rs"))
        }
        CrateKind::Contract => (
            include_str!("templates/contract.toml"),
            "lib.rs",
            include_str!("templates/contract.rs"),
        ),
        CrateKind::Program => (
            include_str!("templates/program.toml"),
            "main.rs",
            include_str!("templates/program.rs"),
        ),
    };
    let (folder, manifest) = (env::current_dir()?.join(name), manifest.replace("NAME", name));
    let outer = Workspace::around(&folder)?;
    fs::create_dir(folder.join("src"))?;
    fs::write(folder.join("src").join(file), source)?;
    fs::write(folder.join("Cargo.toml"), &manifest)?;
    let mut workspace = outer.map_or_else(|| Workspace::of_one_crate(&folder, &manifest), Ok)?;
    workspace.add_member(&folder)?;
    workspace.add_dependencies(kind)?;
    Ok(Some(workspace.save()?).filter(|root| *root != folder))
}
