//! Walks the plugin folders. What cannot be read is listed as it was, and never taken for gone.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

use plugyard_common::catalog::{Catalog, Fingerprint, PluginFile};
use plugyard_common::{AsProblem, Problem};
use plugyard_protocol::manifest::PanicStrategy;

use crate::error::FileError;
use crate::files::{digest_of, is_reliable, read_plugin};
use crate::platform::files;
use crate::platform::format::{is_named_as_library, is_named_as_native_library};

#[derive(Debug)]
struct Known {
    fingerprint: Fingerprint,
    reading: Result<Option<Rc<PluginFile>>, Problem>,
    /// Whether the same fingerprint is sure to mean the same content.
    is_trusted: bool,
}

/// Scans folders, and reads only the files that have changed since the last time.
#[derive(Debug, Default)]
pub struct Scanner {
    known: HashMap<PathBuf, Known>,
}

impl Scanner {
    /// Looks in each folder, in its `feature/`, and two levels deep in its `fixtures/`.
    /// `others` are plugins from elsewhere, which win a tie.
    pub fn scan(&mut self, folders: &[PathBuf], others: &Catalog) -> Catalog {
        let previous = std::mem::take(&mut self.known);
        let mut scan = Scan { previous, known: &mut self.known, catalog: Catalog::default() };
        for folder in folders {
            scan.folder(folder, false);
            scan.folder(&folder.join("feature"), false);
            for inner in scan.folder(&folder.join("fixtures"), true) {
                scan.folder(&inner, true);
            }
        }
        let mut catalog = scan.catalog;
        // A library is to win over a backup of the same version, whose name is usually longer.
        let oddness = |path: &Path| (!is_named_as_library(path), path.as_os_str().len());
        catalog.plugins.sort_by_key(|file| (file.is_fixture, oddness(&file.path)));
        catalog.plugins.splice(..0, others.plugins.iter().cloned());
        catalog.broken.extend_from_slice(&others.broken);
        catalog.has_new_library |= others.has_new_library;
        warn_of_plugins(&mut catalog);
        catalog
    }

    /// Whether the latest scan came across this file, whatever it held.
    pub fn has_seen(&self, path: &Path) -> bool {
        self.known.contains_key(path)
    }

    /// Has the next scan read this file again, whatever `stat` says.
    pub fn distrust(&mut self, path: &Path) {
        if let Some(known) = self.known.get_mut(path) {
            known.is_trusted = false;
        }
    }
}

struct Scan<'a> {
    previous: HashMap<PathBuf, Known>,
    known: &'a mut HashMap<PathBuf, Known>,
    catalog: Catalog,
}

impl Scan<'_> {
    /// Reads the files in `folder`, and returns the folders in it.
    fn folder(&mut self, folder: &Path, is_fixture: bool) -> Vec<PathBuf> {
        self.catalog.places.push(folder.to_owned());
        let mut entries: Vec<_> = match fs::read_dir(folder).and_then(Iterator::collect) {
            Ok(entries) => entries,
            Err(error) if is_absence(&error) => return Vec::new(),
            Err(error) => return self.unreadable_folder(folder, &error),
        };
        self.catalog.warnings.extend(files::warning_if_shared(folder));
        entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
        entries.sort_by_cached_key(fs::DirEntry::file_name);
        let mut folders = Vec::new();
        for entry in entries {
            let path = entry.path();
            match fs::metadata(&path) {
                Ok(metadata) if metadata.is_dir() => {
                    folders.push(path);
                    continue;
                }
                Ok(metadata) if metadata.is_file() => self.file(&path, &metadata, is_fixture),
                Err(error) if is_named_as_library(&path) && path.is_symlink() => {
                    let error = FileError::BrokenLink { error: error.to_string() };
                    self.catalog.broken.push((path.clone(), error.to_problem()));
                }
                Err(error) if !is_absence(&error) => self.unreadable_file(&path, &error),
                _ => {}
            }
            if entry.file_type().is_ok_and(|kind| kind.is_symlink()) {
                self.catalog.places.push(path);
            }
        }
        folders
    }

    fn file(&mut self, path: &Path, metadata: &fs::Metadata, is_fixture: bool) {
        let fingerprint = files::fingerprint(metadata);
        let is_trusted = is_reliable(&fingerprint);
        let is_unchanged = |known: &Known| known.fingerprint == fingerprint && known.is_trusted;
        if !self.previous.get(path).is_some_and(is_unchanged)
            && let Err(error) = fs::File::open(path)
            && !is_absence(&error)
        {
            return self.unreadable_file(path, &error);
        }
        let known = self.previous.remove(path).filter(|known| known.fingerprint == fingerprint);
        let is_new = known.is_none();
        let known = known.filter(|known| known.is_trusted);
        let read = || read_plugin(path, is_fixture).map_err(|error| error.to_problem());
        let reading = known.map_or_else(read, |known| known.reading);
        if matches!(reading, Ok(Some(_))) || is_named_as_native_library(path) {
            self.catalog.has_new_library |= is_new;
            // A write through another name of the file goes unseen in this folder.
            self.catalog.places.extend(files::has_other_names(metadata).then(|| path.to_owned()));
        }
        match &reading {
            Ok(plugin) => self.catalog.plugins.extend(plugin.clone()),
            Err(reason) => self.catalog.broken.push((path.to_owned(), reason.clone())),
        }
        // What looked like damage may have been a read that failed.
        let is_trusted = is_trusted && reading.is_ok();
        self.known.insert(path.to_owned(), Known { fingerprint, reading, is_trusted });
    }

    /// Lists what the folder held before, and returns the folders that were in it.
    fn unreadable_folder(&mut self, folder: &Path, error: &io::Error) -> Vec<PathBuf> {
        self.catalog.is_incomplete = true;
        // The folder around it has usually failed for the same reason.
        if !self.catalog.broken.iter().any(|(outer, _)| folder.starts_with(outer)) {
            self.catalog.broken.push((folder.into(), FileError::from(error).to_problem()));
        }
        let inside = self.previous.keys().filter(|path| path.starts_with(folder));
        let mut folders = BTreeSet::new();
        for path in BTreeSet::from_iter(inside.cloned()) {
            match path.parent() {
                Some(parent) if parent != folder => _ = folders.insert(parent.to_owned()),
                _ => _ = self.keep(&path),
            }
        }
        folders.into_iter().collect()
    }

    fn unreadable_file(&mut self, path: &Path, error: &io::Error) {
        let is_library = self.keep(path) || is_named_as_library(path);
        if is_library {
            self.catalog.broken.push((path.into(), FileError::from(error).to_problem()));
        }
        // A change of permissions is noticed, and most other causes pass by themselves.
        self.catalog.is_incomplete |= error.kind() != io::ErrorKind::PermissionDenied;
    }

    /// Lists the file as it was. Returns whether that was a plugin.
    fn keep(&mut self, path: &Path) -> bool {
        let Some(known) = self.previous.remove(path) else { return false };
        let plugin = known.reading.clone().ok().flatten();
        self.known.insert(path.to_owned(), known);
        self.catalog.plugins.extend(plugin.clone());
        plugin.is_some()
    }
}

fn warn_of_plugins(catalog: &mut Catalog) {
    let digest = |file: &PluginFile| {
        let hash = || digest_of(&file.path).ok().map(|digest| *file.digest.get_or_init(|| digest));
        file.digest.get().copied().or_else(hash)
    };
    let mut first_of = HashMap::new();
    for file in &catalog.plugins {
        let first: &PluginFile =
            first_of.entry((&file.manifest.id, &file.manifest.version)).or_insert(file);
        if first.path != file.path && digest(first) != digest(file) {
            let (used, unused) = (first.path.display(), file.path.display());
            catalog.warnings.push(format!(
                "{used} and {unused} are different builds of {}; the first is used\n\
                     help: remove one, or give it another version",
                file.manifest
            ));
        }
        if file.manifest.panic == PanicStrategy::Abort {
            catalog.warnings.push(format!(
                "{file} is built with `panic = \"abort\"`, so a panic in it ends the process\n\
                     help: remove that line from its Cargo profile"
            ));
        }
    }
}

/// Whether there is no such file, as opposed to trouble in getting at it.
fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
