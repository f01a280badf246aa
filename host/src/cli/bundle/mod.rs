//! A bundle: a folder that runs anywhere, and a `manifest.json` that says what belongs in it.

mod draft;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

pub(super) use draft::Draft;
use plugyard_api::Error;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::host_file;
use crate::catalog::{Catalog, Scanner};
use crate::config;
use crate::text::error;

const MANIFEST: &str = "manifest.json";

/// An empty file, by which a bundle that has lost its manifest is still known.
const MARKER: &str = ".plugyard-bundle";

/// The newest format that this host reads.
const FORMAT: u64 = 1;

const REBUILD: &str = "help: copy or build the bundle again";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Bundle {
    #[serde(rename = "plugyard_bundle")]
    format: u64,
    pub(super) defaults: Defaults,
    /// As `check --json` prints it, and the contexts. A host works it out again from the libraries.
    #[serde(default)]
    plan: Value,
    /// The BLAKE3 hash of each file, by its path in the bundle.
    files: BTreeMap<PathBuf, String>,
}

/// What `--feature`, `--config` and `--choose` were when it was built.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Defaults {
    pub(super) features: Vec<String>,
    pub(super) config: Option<String>,
    pub(super) choices: BTreeMap<String, String>,
}

impl Bundle {
    /// `None` for any other folder.
    pub(super) fn read(folder: &Path) -> Result<Option<Self>, Error> {
        let path = folder.join(MANIFEST);
        let text =
            if path.is_file() { fs::read(&path) } else { Err(io::ErrorKind::NotFound.into()) };
        let manifest = text.and_then(|text| Ok(serde_json::from_slice::<Value>(&text)?));
        let (shown, format) = (
            path.display(),
            manifest.as_ref().ok().and_then(|own| own["plugyard_bundle"].as_u64()),
        );
        let problem = match (format, manifest) {
            (Some(newer), _) if newer > FORMAT => {
                return Err(error!(
                    Failed,
                    "{shown} has format {newer}, and this host reads format {FORMAT}\nhelp: upgrade plugyard"
                ));
            }
            (None, _) if !folder.join(MARKER).exists() => return Ok(None),
            (_, Err(error)) => unreadable(&error),
            (_, Ok(manifest)) => match serde_json::from_value(manifest) {
                Ok(bundle) => return Ok(Some(bundle)),
                Err(error) => unreadable(&error.into()),
            },
        };
        Err(error!(Failed, "{shown} {problem}\n{REBUILD}"))
    }

    /// As [`verify`](Self::verify), and no build replaces the bundle until the result is dropped.
    pub(super) fn hold(folder: &Path) -> Result<Option<File>, Error> {
        // Before it is verified, so that it is the same one. A file system may have no locks.
        let held = File::open(folder)
            .map_err(|error| error!(Failed, "{} {}", folder.display(), unreadable(&error)))?;
        drop(held.lock_shared());
        Ok(Self::verify(folder)?.then_some(held))
    }

    /// Whether `folder` is a bundle. One that is not as it was built is an error.
    pub(super) fn verify(folder: &Path) -> Result<bool, Error> {
        let Some(bundle) = Self::read(folder)? else { return Ok(false) };
        let mut problems = Vec::new();
        for (name, expected) in &bundle.files {
            let problem = match digest(&folder.join(name)) {
                Ok(found) if found == *expected => continue,
                Ok(_) => "has been altered".to_owned(),
                Err(error) => unreadable(&error),
            };
            problems.push(format!("{} {problem}", name.display()));
        }
        let Catalog { plugins, broken, is_incomplete, .. } =
            Scanner::default().scan(&[folder.to_owned()], &[]);
        let unread = broken.iter().filter(|_| is_incomplete);
        problems.extend(unread.map(|(path, reason)| format!("{}: {reason}", path.display())));
        let plugins =
            plugins.iter().filter_map(|file| Some(file.path.strip_prefix(folder).ok()?.to_owned()));
        let added =
            plugins.chain(settings_in(folder)).filter(|name| !bundle.files.contains_key(name));
        problems.extend(added.map(|name| format!("{} is no part of it", name.display())));
        if problems.is_empty() {
            return Ok(true);
        }
        Err(error!(
            Failed,
            "the bundle {} is not as it was built\n{}\n{REBUILD}",
            folder.display(),
            problems.join("\n")
        ))
    }
}

/// The names of the presets in `folder`, and of its `plugyard.toml`.
pub(super) fn settings_in(folder: &Path) -> Vec<PathBuf> {
    let presets =
        config::presets(&[folder.to_owned()]).into_iter().filter(|stem| !stem.starts_with('.'));
    let names = presets.map(|stem| stem + config::SUFFIX).chain([host_file::NAME.to_owned()]);
    names.map(PathBuf::from).filter(|name| folder.join(name).is_file()).collect()
}

fn unreadable(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "is missing".to_owned(),
        _ => format!("cannot be read: {error}"),
    }
}

fn digest(path: &Path) -> io::Result<String> {
    Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize().to_string())
}
