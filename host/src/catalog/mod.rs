//! Finds the plugins in folders and reads their manifests. No plugin code runs.

mod elf;
mod file;
mod manifest;
mod modules;

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

pub(crate) use elf::{Header, read_manifest};
pub(crate) use file::{Digest, Fingerprint, PluginFile};
pub(crate) use manifest::{
    BrowserKind, MAIN, Manifest, PanicStrategy, Requirement, Tier, is_valid_id,
};
pub(crate) use modules::Module;
use plugyard_api::Error;
use serde::{Deserialize, Serialize};

use crate::text::{error, file_name};

/// A plugin that does not run, and why.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Skipped {
    /// Its id, if its manifest could be read.
    pub id: Option<String>,
    /// Its version, if its manifest could be read.
    pub version: Option<String>,
    /// Its file.
    pub file: String,
    /// The chain of causes, one to a line, and usually a line of help.
    pub reason: String,
}

impl Skipped {
    pub(crate) fn plugin(file: &PluginFile, reason: String) -> Self {
        let (id, version) = (file.manifest.id.clone(), file.manifest.version.to_string());
        Self { id: Some(id), version: Some(version), ..Self::file(&file.path, reason) }
    }

    pub(crate) fn file(path: &Path, reason: String) -> Self {
        Self { id: None, version: None, file: path.display().to_string(), reason }
    }

    /// Whether it is a build of the feature `id`, or lies in the place of that feature's `file`.
    pub(crate) fn concerns(&self, id: &str, file: Option<impl AsRef<Path>>) -> bool {
        self.id.as_deref() == Some(id) || file.is_some_and(|file| file.as_ref() == &*self.file)
    }
}

impl Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = file_name(Path::new(&self.file));
        match (&self.id, &self.version) {
            (Some(id), Some(version)) => {
                write!(f, "skipped {id} {version} ({file})\n{}", self.reason)
            }
            _ => write!(f, "skipped {file}\n{}", self.reason),
        }
    }
}

/// What one scan found.
#[derive(Debug, Default)]
pub(crate) struct Catalog {
    /// Where two have the same id and version, the one to prefer comes first.
    pub(crate) plugins: Vec<Rc<PluginFile>>,
    pub(crate) broken: Vec<(PathBuf, String)>,
    pub(crate) warnings: Vec<String>,
    /// Every folder that was looked for, and every link to a file. A change there matters.
    pub(crate) places: Vec<PathBuf>,
    /// Whether a library, be it a plugin or not, is new or has been touched.
    pub(crate) has_news: bool,
}

type Reading = Result<Option<Rc<PluginFile>>, String>;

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

/// Refuses a folder that a scan would only take for empty.
pub(crate) fn check_folder(folder: &Path) -> Result<(), Error> {
    fs::read_dir(folder).map(drop).map_err(|error| {
        error!(NotFound, "the folder {} cannot be read: {error}", folder.display())
    })
}

/// Reads one file, wherever it lies.
pub(crate) fn read(path: &Path, is_fixture: bool) -> Reading {
    let fingerprint = fs::metadata(path).ok().as_ref().map(Fingerprint::of);
    let fingerprint = fingerprint.filter(|own| !own.is_too_young_to_trust());
    let file = |(manifest, modules)| PluginFile {
        path: path.into(),
        manifest,
        modules,
        is_fixture,
        fingerprint,
        digest: <_>::default(),
    };
    Ok(elf::read(path)?.map(file).map(Rc::new))
}

/// A name says nothing about a plugin, but it does tell a broken library from a README.
fn is_named_as_library(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "so")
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
        let mut entries: Vec<_> = match fs::read_dir(folder) {
            Ok(entries) => entries.flatten().collect(),
            Err(error) => {
                if !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) {
                    self.catalog
                        .broken
                        .push((folder.into(), format!("it cannot be read: {error}")));
                }
                return Vec::new();
            }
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
        self.known.insert(path.to_owned(), Known { fingerprint, reading, is_trusted });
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

impl Catalog {
    fn warn_of_plugins(&mut self) {
        let mut first_of = HashMap::new();
        for file in &self.plugins {
            let first: &PluginFile =
                first_of.entry((&file.manifest.id, &file.manifest.version)).or_insert(file);
            if first.path != file.path && first.digest().ok() != file.digest().ok() {
                let (used, unused) = (first.path.display(), file.path.display());
                self.warnings.push(format!(
                    "{used} and {unused} are different builds of {}; the first is used\n\
                     help: remove one, or give it another version",
                    file.manifest
                ));
            }
            if file.manifest.panic == PanicStrategy::Abort {
                self.warnings.push(format!(
                    "{file} is built with `panic = \"abort\"`, so a panic in it ends the process\n\
                     help: remove that line from its Cargo profile"
                ));
            }
        }
    }
}
