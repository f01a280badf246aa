//! Scans the plugin folders. A file that cannot be read keeps its entry from the last scan, and never counts
//! as removed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

use plugyard_common::catalog::{Catalog, Fingerprint, PluginFile};
use plugyard_common::{AsProblem, Problem};
use plugyard_protocol::manifest::PanicStrategy;

use crate::error::FileError;
use crate::files::{Content, digest_of, is_reliable, read_content};
use crate::format::{is_named_as_library, is_named_as_native_library};
use crate::parallel;
use crate::platform::files;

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
    search_path: Vec<PathBuf>,
    /// The files that the latest scan has left out for others.
    hidden: HashSet<PathBuf>,
}

impl Scanner {
    /// A plugin in one of these folders hides those of the same id in the ones before it.
    pub fn with_search_path(search_path: Vec<PathBuf>) -> Self {
        Self { search_path, ..Self::default() }
    }

    /// Looks in each folder, in its `feature/`, and two levels deep in its `fixtures/`.
    /// `others` are plugins from elsewhere, which win a tie.
    pub fn scan(&mut self, folders: &[PathBuf], others: &Catalog) -> Catalog {
        let previous = std::mem::take(&mut self.known);
        let mut scan = Scan { previous, known: &mut self.known, catalog: Catalog::default() };
        // For each id, the last folder of the search path that has it.
        let (mut homes, mut places) = (HashMap::new(), Vec::new());
        for (number, folder) in folders.iter().enumerate() {
            let first = scan.catalog.plugins.len();
            scan.folder(folder, false);
            scan.folder(&folder.join("feature"), false);
            for inner in scan.folder(&folder.join("fixtures"), true) {
                scan.folder(&inner, true);
            }
            for file in
                scan.catalog.plugins[first..].iter().filter(|_| self.search_path.contains(folder))
            {
                homes.insert(file.id().to_owned(), number);
                places.push((file.clone(), number));
            }
        }
        let mut catalog = scan.catalog;
        let hidden = places.iter().filter(|(file, number)| homes[file.id()] != *number);
        self.hidden = hidden.map(|(file, _)| file.path.clone()).collect();
        catalog.plugins.retain(|file| !self.hidden.contains(&file.path));
        // A library is to win over a backup of the same version, whose name is usually longer.
        let oddness = |path: &Path| (!is_named_as_library(path), path.as_os_str().len());
        catalog.plugins.sort_by_key(|file| (file.is_fixture, oddness(&file.path)));
        catalog.plugins.splice(..0, others.plugins.iter().cloned());
        catalog.broken.extend_from_slice(&others.broken);
        catalog.has_new_library |= others.has_new_library;
        warn_of_plugins(&mut catalog);
        catalog
    }

    /// Whether the latest scan came across this file, whatever it held, and has not left it out.
    pub fn has_seen(&self, path: &Path) -> bool {
        self.known.contains_key(path) && !self.hidden.contains(path)
    }

    /// Makes the next scan read this file again, whatever `stat` says.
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
        let paths = entries.iter().map(fs::DirEntry::path);
        let paths = Vec::from_iter(paths.map(|path| (self.trusted_fingerprint(&path), path)));
        let looks = parallel::map(&paths, |(trusted, path)| look_at(path, *trusted));
        for ((entry, (_, path)), look) in entries.iter().zip(paths).zip(looks) {
            match look {
                Ok((metadata, _)) if metadata.is_dir() => {
                    folders.push(path);
                    continue;
                }
                Ok((metadata, Some(look))) => self.file(&path, &metadata, look, is_fixture),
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

    fn trusted_fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        self.previous.get(path).filter(|known| known.is_trusted).map(|known| known.fingerprint)
    }

    fn file(
        &mut self,
        path: &Path,
        metadata: &fs::Metadata,
        (fingerprint, look): (Fingerprint, Look),
        is_fixture: bool,
    ) {
        let is_new = self.previous.get(path).is_none_or(|known| known.fingerprint != fingerprint);
        let (reading, is_trusted) = match look {
            Look::Unreadable(error) => return self.unreadable_file(path, &error),
            Look::Unchanged => (self.previous[path].reading.clone(), true),
            Look::Read { content, is_trusted } => {
                let file = |content: Content| content.into_file(path, is_fixture);
                (content.map(|own| own.map(file)).map_err(|error| error.to_problem()), is_trusted)
            }
        };
        self.previous.remove(path);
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

/// What has been found of a regular file.
#[expect(clippy::large_enum_variant, reason = "each lives only until the scan has taken it in")]
enum Look {
    Unchanged,
    Unreadable(io::Error),
    Read { content: Result<Option<Content>, FileError>, is_trusted: bool },
}

/// Reads the file at `path`, if it is one, unless it still has the `trusted` fingerprint.
fn look_at(
    path: &Path,
    trusted: Option<Fingerprint>,
) -> io::Result<(fs::Metadata, Option<(Fingerprint, Look)>)> {
    let metadata = fs::metadata(path)?;
    let look = |fingerprint| {
        if trusted == Some(fingerprint) {
            return Look::Unchanged;
        }
        let is_trusted = is_reliable(&fingerprint);
        match fs::File::open(path) {
            Err(error) if !is_absence(&error) => Look::Unreadable(error),
            _ => Look::Read { content: read_content(path), is_trusted },
        }
    };
    let fingerprint = metadata.is_file().then(|| files::fingerprint(path, &metadata));
    Ok((metadata, fingerprint.map(|own| (own, look(own)))))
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
