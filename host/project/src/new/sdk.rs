//! The sources of the Plugyard crates, which a binary carries unless it came from a registry.

use std::fs;
use std::path::Path;

use plugyard_protocol::BoxError;
use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, Value, value};

/// Where they go in a workspace.
pub(super) const FOLDER: &str = ".plugyard-sdk";

/// Each file's path in Plugyard's own workspace, and its text.
const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/sdk.rs"));

pub(super) fn is_carried() -> bool {
    !FILES.is_empty()
}

/// Writes the crates under `root`, in place of any that are there. A workspace with no lock file gets
/// one with the versions that they were tested with.
pub(super) fn unpack(root: &Path) -> Result<(), BoxError> {
    let own =
        FILES.iter().find(|(name, _)| *name == "Cargo.toml").ok_or("the SDK has no manifest")?;
    let (workspace, folder): (DocumentMut, _) = (own.1.parse()?, root.join(FOLDER));
    // A copy that somebody has committed stays visible to Git.
    let is_ignored = !folder.exists() || folder.join(".gitignore").exists();
    // The draft takes the folder's place when it is whole, so a full disk leaves the old copy.
    let draft = tempfile::Builder::new().prefix(FOLDER).tempdir_in(root)?;
    let new = draft.path().join("new");
    for &(name, text) in FILES.iter().chain(is_ignored.then_some(&(".gitignore", "*\n"))) {
        let (path, text) = match name {
            "Cargo.toml" => continue,
            "Cargo.lock" if root.join(name).exists() => continue,
            "Cargo.lock" => (root.join(name), text.to_owned()),
            _ if name.ends_with("/Cargo.toml") => {
                (new.join(name), standalone(name, text, &workspace["workspace"])?)
            }
            _ => (new.join(name), text.to_owned()),
        };
        fs::create_dir_all(path.parent().unwrap_or(root))?;
        fs::write(path, text)?;
    }
    if folder.exists() {
        fs::rename(&folder, draft.path().join("old"))?;
    }
    Ok(fs::rename(new, folder)?)
}

/// A crate's manifest as a library that inherits nothing, and so can lie in any workspace.
fn standalone(name: &str, text: &str, workspace: &Item) -> Result<String, BoxError> {
    let mut manifest: DocumentMut = text.parse()?;
    manifest.retain(|section, _| {
        ["package", "lib", "features", "dependencies", "target"].contains(&section)
    });
    for (key, item) in
        manifest["package"].as_table_mut().into_iter().flat_map(|table| table.iter_mut())
    {
        if is_inherited(item) {
            *item = workspace["package"][key.get()].clone();
        }
    }
    let dependencies =
        manifest["dependencies"].as_table_mut().ok_or("a crate has no dependencies")?;
    inherit(dependencies, name, workspace)?;
    for (_, target) in manifest
        .get_mut("target")
        .and_then(Item::as_table_mut)
        .into_iter()
        .flat_map(Table::iter_mut)
    {
        target["dependencies"]
            .as_table_mut()
            .map(|own| inherit(own, name, workspace))
            .transpose()?;
    }
    let fuzzing = r#"unexpected_cfgs = { level = "warn", check-cfg = ["cfg(fuzzing)"] }"#;
    Ok(format!("{manifest}\n[lints.rust]\n{fuzzing}\n"))
}

/// Spells out the dependencies that the manifest at `name` takes from the workspace.
fn inherit(dependencies: &mut Table, name: &str, workspace: &Item) -> Result<(), BoxError> {
    for (key, item) in dependencies.iter_mut().filter(|(_, item)| is_inherited(item)) {
        let mut inherited = match workspace["dependencies"][key.get()].as_value() {
            Some(Value::InlineTable(table)) => table.clone(),
            version => InlineTable::from_iter(version.map(|version| ("version", version))),
        };
        if let Some(more) = item.get("features").and_then(Item::as_array) {
            let features = inherited.get_or_insert("features", Array::new()).as_array_mut();
            features.ok_or("a dependency's features are not a list")?.extend(more.iter().cloned());
        }
        inherited
            .extend(item.get("optional").and_then(Item::as_value).map(|own| ("optional", own)));
        if let Some(path) = inherited.get("path").and_then(Value::as_str) {
            inherited.insert(
                "path",
                format!("{}{path}", "../".repeat(name.matches('/').count())).into(),
            );
        }
        *item = value(inherited);
    }
    Ok(())
}

fn is_inherited(item: &Item) -> bool {
    item.get("workspace").is_some()
}
