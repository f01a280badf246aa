//! A bundle: a folder that runs anywhere, and a `manifest.json` that says what belongs in it.

mod draft;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use plugyard_common::catalog::Catalog;
use plugyard_common::{Error, ErrorKind, problem};
use plugyard_loader::platform::Lock;
use plugyard_loader::platform::files::lock_folder;
use plugyard_loader::{Disk, Scanner, digest_of};
use plugyard_planner::config;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use draft::Draft;

/// The name of the file that holds a host's own settings.
pub const HOST_FILE: &str = "plugyard.toml";

const MANIFEST: &str = "manifest.json";

/// An empty file, by which a bundle that has lost its manifest is still known.
const MARKER: &str = ".plugyard-bundle";

/// The newest format that this host reads.
const FORMAT: u64 = 1;

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum BundleError {
    #[error("{file} has format {format}, and this host reads format {FORMAT}")]
    NewerBundle { file: String, format: u64 },
    #[error("{file} {error}")]
    UnreadableManifest { file: String, error: String },
    #[error("the bundle {folder} has changed since it was built\n{}", differences.join("\n"))]
    AlteredBundle { folder: String, differences: Vec<String> },
}

impl BundleError {
    /// An error whose message goes on with `rest`.
    fn followed_by(&self, rest: impl Display) -> Error {
        problem::attach(ErrorKind::Failed, problem::render(self, format_args!("{self}{rest}")))
    }

    fn with_help(self) -> Error {
        self.followed_by(match self {
            Self::NewerBundle { .. } => "\nhelp: upgrade plugyard",
            _ => "\nhelp: copy or build the bundle again",
        })
    }
}

/// What a bundle's manifest says.
#[derive(Debug, Serialize, Deserialize)]
pub struct Bundle {
    #[serde(rename = "plugyard_bundle")]
    format: u64,
    /// What it runs unless it is told otherwise.
    pub defaults: Defaults,
    /// As `check --json` prints it, and the contexts. A host works it out again from the libraries.
    #[serde(default)]
    plan: Value,
    /// The BLAKE3 hash of each file, by its path in the bundle.
    files: BTreeMap<PathBuf, String>,
}

/// What `--feature`, `--config` and `--choose` were when it was built.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Defaults {
    /// The features.
    pub features: Vec<String>,
    /// The preset.
    pub config: Option<String>,
    /// The candidate of each contextual environment.
    pub choices: BTreeMap<String, String>,
}

/// Keeps a build from replacing a bundle, until it is dropped.
#[derive(Debug)]
pub struct Held {
    _lock: Option<File>,
}

impl Bundle {
    /// Reads the manifest of the bundle `folder`. Any other folder gives `None`.
    pub fn read(folder: &Path) -> Result<Option<Self>, Error> {
        Self::try_to_read(folder).map_err(BundleError::with_help)
    }

    fn try_to_read(folder: &Path) -> Result<Option<Self>, BundleError> {
        let path = folder.join(MANIFEST);
        let text =
            if path.is_file() { fs::read(&path) } else { Err(io::ErrorKind::NotFound.into()) };
        let manifest = text.and_then(|text| Ok(serde_json::from_slice::<Value>(&text)?));
        let (file, format) = (
            path.display().to_string(),
            manifest.as_ref().ok().and_then(|own| own["plugyard_bundle"].as_u64()),
        );
        let error = match (format, manifest) {
            (Some(newer), _) if newer > FORMAT => {
                return Err(BundleError::NewerBundle { file, format: newer });
            }
            (None, _) if !folder.join(MARKER).exists() => return Ok(None),
            (_, Err(error)) => unreadable(&error),
            (_, Ok(manifest)) => match serde_json::from_value(manifest) {
                Ok(bundle) => return Ok(Some(bundle)),
                Err(error) => unreadable(&error.into()),
            },
        };
        Err(BundleError::UnreadableManifest { file, error })
    }

    /// As [`verify`](Self::verify), and no build replaces the bundle until the result is dropped.
    pub fn hold(folder: &Path) -> Result<Option<Held>, Error> {
        // Before it is verified, so that it is the same one. A file system may have no locks.
        let held = Held { _lock: lock_folder(folder, Lock::Shared).ok() };
        Ok(Self::verify(folder)?.then_some(held))
    }

    /// Whether `folder` is a bundle. One that has changed since it was built is an error.
    pub fn verify(folder: &Path) -> Result<bool, Error> {
        let Some(bundle) = Self::read(folder)? else { return Ok(false) };
        let mut problems = Vec::new();
        for (name, expected) in &bundle.files {
            let problem = match digest_of(&folder.join(name)) {
                Ok(found) if found.to_string() == *expected => continue,
                Ok(_) => "has been altered".to_owned(),
                Err(error) => unreadable(&error),
            };
            problems.push(format!("{} {problem}", name.display()));
        }
        let Catalog { plugins, broken, is_incomplete, .. } =
            Scanner::default().scan(&[folder.to_owned()], &Catalog::default());
        let unread = broken.iter().filter(|_| is_incomplete);
        problems.extend(unread.map(|(path, reason)| format!("{}: {reason}", path.display())));
        let plugins =
            plugins.iter().filter_map(|file| Some(file.path.strip_prefix(folder).ok()?.to_owned()));
        let added =
            plugins.chain(settings_in(folder)).filter(|name| !bundle.files.contains_key(name));
        problems.extend(added.map(|name| format!("{} is not part of it", name.display())));
        if problems.is_empty() {
            return Ok(true);
        }
        Err(BundleError::AlteredBundle {
            folder: folder.display().to_string(),
            differences: problems,
        }
        .with_help())
    }
}

/// The names of the presets in `folder`, and of its `plugyard.toml`.
pub fn settings_in(folder: &Path) -> Vec<PathBuf> {
    let presets = config::presets(&Disk, &[folder.to_owned()])
        .into_iter()
        .filter(|stem| !stem.starts_with('.'));
    let names = presets.map(|stem| stem + config::SUFFIX).chain([HOST_FILE.to_owned()]);
    names.map(PathBuf::from).filter(|name| folder.join(name).is_file()).collect()
}

fn unreadable(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "is missing".to_owned(),
        _ => format!("cannot be read: {error}"),
    }
}
