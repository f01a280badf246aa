//! The state of the sources at one moment, to tell a save from any other activity in their folders.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::catalog::Fingerprint;

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub(super) files: BTreeMap<PathBuf, Fingerprint>,
    /// What to watch for a change to those, or for a new one.
    pub(crate) folders: Vec<PathBuf>,
}

impl Snapshot {
    /// The Rust files and manifests under `roots`, and the `others`.
    pub(super) fn of(
        roots: impl IntoIterator<Item = PathBuf>,
        others: impl IntoIterator<Item = PathBuf>,
    ) -> Self {
        let (mut paths, mut folders) = (BTreeSet::new(), BTreeSet::new());
        let mut open: Vec<_> = roots.into_iter().collect();
        while let Some(folder) = open.pop() {
            if !folders.insert(folder.clone()) {
                continue;
            }
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let (path, name) = (entry.path(), entry.file_name());
                if name.as_encoded_bytes().starts_with(b".") {
                    continue;
                } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    open.extend((!is_generated(&path)).then_some(path));
                } else if name == "Cargo.toml"
                    || path.extension().is_some_and(|extension| extension == "rs")
                {
                    paths.insert(path);
                }
            }
        }
        for other in others {
            folders.extend(other.parent().map(Path::to_owned));
            paths.insert(other);
        }
        let fingerprint = |path: PathBuf| Some((Fingerprint::of(&fs::metadata(&path).ok()?), path));
        let files = paths
            .into_iter()
            .filter_map(fingerprint)
            .map(|(fingerprint, path)| (path, fingerprint));
        Self { files: files.collect(), folders: folders.into_iter().collect() }
    }

    pub(super) fn manifests(&self) -> impl Iterator<Item = (&PathBuf, &Fingerprint)> {
        self.files.iter().filter(|(path, _)| path.ends_with("Cargo.toml"))
    }
}

/// Cargo tags its target folder, wherever that is.
fn is_generated(folder: &Path) -> bool {
    folder.join("CACHEDIR.TAG").exists()
        || folder.ends_with("target")
        || folder.ends_with("node_modules")
}
