//! The state, at one moment, of all that could change a build. Cargo decides whether it does.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use plugyard_common::catalog::Fingerprint;
use plugyard_loader::platform::files::is_being_written;

/// Which files of a folder and its subfolders matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    /// Rust files and manifests. Any other that a build reads is in Cargo's list of its inputs.
    Sources,
    /// For where no list can be relied on: a package with a build script, or a build that has failed.
    Everything,
}

#[derive(Debug, Default)]
pub(super) struct Inputs {
    pub(super) trees: BTreeSet<(Scope, PathBuf)>,
    /// They need not exist.
    pub(super) files: BTreeSet<PathBuf>,
    /// Where builds write, which must never start another.
    pub(super) outputs: Vec<PathBuf>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Snapshot {
    pub(super) files: BTreeMap<PathBuf, Fingerprint>,
    /// What to watch for a change to those, or for a new one.
    pub(super) places: Vec<PathBuf>,
    /// Why some folder could not be read, so that its files only seem to be gone.
    pub(super) trouble: Option<String>,
}

impl Inputs {
    pub(super) fn snapshot(&self) -> Snapshot {
        let (mut snapshot, mut folders) = (Snapshot::default(), BTreeSet::new());
        let is_output = |path: &Path| self.outputs.iter().any(|output| path.starts_with(output));
        let (named_folders, files): (Vec<_>, Vec<_>) =
            self.files.iter().filter(|path| !is_output(path)).partition(|path| path.is_dir());
        // The widest scope comes last, and so is walked first.
        let named_folders = named_folders.into_iter().map(|own| (Scope::Everything, own.clone()));
        let mut open: Vec<_> = self.trees.iter().cloned().chain(named_folders).collect();
        while let Some((scope, folder)) = open.pop() {
            if is_output(&folder) || !folders.insert(folder.clone()) {
                continue;
            }
            for entry in snapshot.entries(&folder) {
                let (path, kind) = (entry.path(), entry.file_type().ok());
                if entry.file_name().as_encoded_bytes().starts_with(b".") {
                    continue;
                } else if kind.is_some_and(|kind| kind.is_dir()) {
                    open.extend((!is_foreign(&path)).then_some((scope, path)));
                } else if scope == Scope::Everything || is_source(&path) {
                    snapshot
                        .places
                        .extend(kind.is_some_and(|own| own.is_symlink()).then(|| path.clone()));
                    snapshot.add(path);
                }
            }
        }
        for file in files {
            if !snapshot.files.contains_key(file) {
                snapshot.places.push(file.clone());
                snapshot.add(file.clone());
            }
        }
        snapshot.places.extend(folders);
        snapshot
    }
}

impl Snapshot {
    fn entries(&mut self, folder: &Path) -> Vec<fs::DirEntry> {
        use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
        fs::read_dir(folder).and_then(Iterator::collect).unwrap_or_else(|error| {
            if !matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) {
                self.trouble = Some(format!("{} cannot be read: {error}", folder.display()));
            }
            Vec::new()
        })
    }

    pub(super) fn add(&mut self, path: PathBuf) {
        if let Some(fingerprint) = plugyard_loader::fingerprint_of(&path) {
            self.files.insert(path, fingerprint);
        }
    }

    /// The files that are new, changed or gone since `earlier`.
    ///
    /// One that is held open for writing is a log or a database, perhaps of this very application.
    pub(super) fn changes_since<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> impl Iterator<Item = &'a PathBuf> {
        let gone = earlier.files.keys().filter(|path| !self.files.contains_key(*path));
        let others = self.files.iter().filter(|(path, now)| earlier.files.get(*path) != Some(now));
        others
            .map(|(path, _)| path)
            .filter(|path| is_source(path) || !is_being_written(path))
            .chain(gone)
    }

    pub(super) fn manifests(&self) -> Vec<PathBuf> {
        self.files.keys().filter(|path| path.ends_with("Cargo.toml")).cloned().collect()
    }
}

fn is_source(path: &Path) -> bool {
    path.ends_with("Cargo.toml") || path.extension().is_some_and(|extension| extension == "rs")
}

/// Whether it is a target folder, a crate that `cargo vendor` has copied, or npm's.
fn is_foreign(folder: &Path) -> bool {
    ["CACHEDIR.TAG", ".cargo-checksum.json"].iter().any(|marker| folder.join(marker).exists())
        || folder.ends_with("target") && folder.with_file_name("Cargo.toml").exists()
        || folder.ends_with("node_modules")
}
