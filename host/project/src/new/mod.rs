//! Makes a plugin crate, or a contract crate, that builds with plain `cargo build`.
//!
//! Like `cargo new`, it joins the workspace that it is made in. Otherwise it is its own. Either way
//! the workspace gets one copy of the Plugyard crates, so that all its members agree on them.

mod sdk;

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use plugyard_common::text::with_slashes;
use plugyard_common::{Error, error};
use plugyard_protocol::BoxError;
use plugyard_protocol::manifest::is_valid_id;
use toml_edit::{Array, DocumentMut, Item, Table, value};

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
const OUR_CRATES: [&str; 8] =
    ["abi", "api", "common", "loader", "macros", "planner", "protocol", "runtime"];

/// What a new crate is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CrateKind {
    /// A plugin.
    Plugin,
    /// The traits and types that plugins share.
    Contract,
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

/// Returns the workspace that the crate has joined, if it is not its own.
fn write(name: &str, kind: CrateKind) -> Result<Option<PathBuf>, BoxError> {
    let (manifest, source) = match kind {
        CrateKind::Plugin => {
            (include_str!("templates/plugin.toml"), include_str!("templates/plugin.rs"))
        }
        CrateKind::Contract => {
            (include_str!("templates/contract.toml"), include_str!("templates/contract.rs"))
        }
    };
    let (folder, manifest) = (env::current_dir()?.join(name), manifest.replace("NAME", name));
    fs::create_dir(folder.join("src"))?;
    fs::write(folder.join("src/lib.rs"), source)?;
    let Some((root, mut workspace)) = enclosing_workspace(&folder)? else {
        let mut workspace = format!("{manifest}\n[workspace]\n").parse()?;
        add_sdk(&folder, &mut workspace)?;
        fs::write(folder.join("Cargo.toml"), workspace.to_string())?;
        return Ok(None);
    };
    fs::write(folder.join("Cargo.toml"), manifest)?;
    let member = folder.strip_prefix(&root)?;
    let patterns = [member.to_owned(), member.with_file_name("*")];
    if !entries(&workspace, "members").any(|entry| patterns.iter().any(|pattern| pattern == entry))
    {
        append(&mut workspace, "members", &with_slashes(member))?;
    }
    add_sdk(&root, &mut workspace)?;
    fs::write(root.join("Cargo.toml"), workspace.to_string())?;
    Ok(Some(root))
}

fn enclosing_workspace(folder: &Path) -> Result<Option<(PathBuf, DocumentMut)>, BoxError> {
    for root in folder.ancestors().skip(1) {
        let path = root.join("Cargo.toml");
        let manifest: DocumentMut = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            text => text?.parse().map_err(|error| format!("{}: {error}", path.display()))?,
        };
        if manifest.contains_key("workspace") {
            let mut outside = entries(&manifest, "exclude").chain([Path::new("target")]);
            let is_outside = outside.any(|entry| folder.starts_with(root.join(entry)));
            drop(outside);
            return Ok((!is_outside).then(|| (root.to_owned(), manifest)));
        }
    }
    Ok(None)
}

/// Gives the workspace the dependencies that the templates inherit, unless it has them.
fn add_sdk(root: &Path, manifest: &mut DocumentMut) -> Result<(), BoxError> {
    let dependencies = manifest["workspace"]["dependencies"].or_insert(Item::Table(Table::new()));
    let mut is_new = false;
    for (name, path) in [("plugyard", "host"), ("plugyard-api", "plugin-api")] {
        if dependencies.get(name).is_some() {
            continue;
        }
        is_new = true;
        if sdk::is_carried() {
            dependencies[name]["path"] = value(format!("{}/{path}", sdk::FOLDER));
        } else {
            dependencies[name]["version"] = value(env!("CARGO_PKG_VERSION"));
        }
        if name == "plugyard" {
            dependencies[name]["default-features"] = value(false);
        }
    }
    if is_new && !root.join(".gitignore").exists() {
        fs::write(root.join(".gitignore"), "/target\n")?;
    }
    if is_new && sdk::is_carried() {
        sdk::unpack(root)?;
        append(manifest, "exclude", sdk::FOLDER)?;
    }
    Ok(())
}

fn entries<'a>(manifest: &'a DocumentMut, key: &str) -> impl Iterator<Item = &'a Path> + use<'a> {
    let list = manifest["workspace"].get(key).and_then(Item::as_array);
    list.into_iter().flatten().filter_map(|entry| entry.as_str()).map(Path::new)
}

fn append(manifest: &mut DocumentMut, key: &str, entry: &str) -> Result<(), BoxError> {
    let list = manifest["workspace"][key].or_insert(value(Array::new())).as_array_mut();
    list.ok_or(format!("`workspace.{key}` is not a list"))?.push(entry);
    Ok(())
}
