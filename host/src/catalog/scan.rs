//! Walks the plugin folders. What cannot be read is listed as it was, and never taken for gone.

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

use super::{Catalog, Fingerprint, PluginFile, Reading, is_named_as_library, read};
use crate::text::file_name;

#[derive(Debug)]
struct Known {
    fingerprint: Fingerprint,
    reading: Reading,
    /// Whether the same fingerprint is sure to mean the same content.
    is_trusted: bool,
}

/// Scans folders, and reads only the files that have changed since the last time.
#[derive(Debug, Default)]
pub(crate) struct Scanner {
    known: HashMap<PathBuf, Known>,
}

impl Scanner {
    /// Looks in each folder, in its `feature/`, and two levels deep in its `fixtures/`.
    /// `others` are plugins from elsewhere, which win a tie.
    pub(crate) fn scan(&mut self, folders: &[PathBuf], others: &[Rc<PluginFile>]) -> Catalog {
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
        // `libfoo.so` is to win over a `libfoo.bak` or a `libfoo-old.so` of the same version.
        let oddness = |path: &Path| (!is_named_as_library(path), path.as_os_str().len());
        catalog.plugins.sort_by_key(|file| (file.is_fixture, oddness(&file.path)));
        catalog.plugins.splice(..0, others.iter().cloned());
        catalog.warn_of_plugins();
        catalog
    }

    /// Whether the latest scan came across this file, whatever it held.
    pub(crate) fn has_seen(&self, path: &Path) -> bool {
        self.known.contains_key(path)
    }

    /// Has the next scan read this file again, whatever `stat` says.
    pub(crate) fn distrust(&mut self, path: &Path) {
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
        self.warn_if_shared(folder);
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
                    self.catalog
                        .broken
                        .push((path.clone(), format!("it is a broken link: {error}")));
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
        let fingerprint = Fingerprint::of(metadata);
        let is_trusted = !fingerprint.is_too_young_to_trust();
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
        let reading = known.map_or_else(|| read(path, is_fixture), |known| known.reading);
        if matches!(reading, Ok(Some(_))) || file_name(path).contains(".so") {
            self.catalog.has_news |= is_new;
            // A write through another name of the file goes unseen in this folder.
            self.catalog.places.extend((metadata.nlink() > 1).then(|| path.to_owned()));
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
            self.catalog.broken.push((folder.into(), format!("it cannot be read: {error}")));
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
            self.catalog.broken.push((path.into(), format!("it cannot be read: {error}")));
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

    fn warn_if_shared(&mut self, folder: &Path) {
        let Ok(metadata) = fs::metadata(folder) else { return };
        // Many systems give each user a group of their own, with the same number.
        let shared_group = metadata.mode() & 0o020 != 0 && metadata.gid() != metadata.uid();
        if metadata.mode() & 0o002 != 0 || shared_group {
            self.catalog.warnings.push(format!(
                "other users can write to {0}, and whoever writes there runs code in this host\n\
                 help: chmod go-w {0}",
                folder.display()
            ));
        }
    }
}

/// Whether there is no such file, as opposed to trouble in getting at it.
fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
