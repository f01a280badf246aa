//! Finds the plugins in folders and reads their manifests. No plugin code runs.

mod elf;
mod file;
mod modules;
mod scan;

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub(crate) use elf::{Header, read_manifest};
pub(crate) use file::{Digest, Fingerprint, PluginFile};
pub(crate) use modules::Module;
use plugyard_api::Error;
pub(crate) use plugyard_protocol::manifest::{
    BrowserKind, MAIN, Manifest, PanicStrategy, Requirement, Tier, is_valid_id,
};
pub(crate) use scan::Scanner;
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
    /// Whether something could not be read, and is listed as it was before.
    pub(crate) is_incomplete: bool,
}

type Reading = Result<Option<Rc<PluginFile>>, String>;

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
