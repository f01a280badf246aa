//! Reads single files: plugins, their digests, and config.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use plugyard_common::catalog::{Catalog, Digest, Files, Fingerprint, Module, PluginFile};
use plugyard_common::{AsProblem, Error};
use plugyard_protocol::manifest::{self, Manifest};
use serde::{Deserialize, Serialize};

use crate::error::FileError;
use crate::format::Sections;
use crate::platform::files;
use crate::{format, modules};

/// Reads the plugin at `path`, or `None` if the file is not a plugin. None of its code runs.
pub fn read_plugin(path: &Path, is_fixture: bool) -> Result<Option<Rc<PluginFile>>, FileError> {
    Ok(read_content(path)?.map(|content| content.into_file(path, is_fixture)))
}

/// As [`read_plugin`], for the manifest alone.
pub fn read_manifest(path: &Path) -> Result<Option<Manifest>, FileError> {
    Ok(read_content(path)?.map(|content| content.manifest))
}

/// The same, of a plugin for any system and any architecture.
pub fn read_any_manifest(path: &Path) -> Result<Option<Manifest>, FileError> {
    let Some(sections) = format::read_sections(path)? else { return Ok(None) };
    Ok(Some(parse(&sections)?.0))
}

fn parse(sections: &Sections) -> Result<(Manifest, BTreeMap<String, Module>), FileError> {
    let manifest = manifest::parse(&sections.manifest)
        .map_err(|error| FileError::InvalidManifest { error: error.to_string() })?;
    let modules = modules::parse(&sections.modules, &manifest)?;
    Ok((manifest, modules))
}

/// What a plugin's file holds, in a form that threads can hand to each other.
pub(crate) struct Content {
    manifest: Manifest,
    modules: BTreeMap<String, Module>,
    fingerprint: Option<Fingerprint>,
}

pub(crate) fn read_content(path: &Path) -> Result<Option<Content>, FileError> {
    let fingerprint = fingerprint_of(path).filter(is_reliable);
    let Some(sections) = format::read_sections(path)? else { return Ok(None) };
    sections.check_target()?;
    let (manifest, modules) = parse(&sections)?;
    Ok(Some(Content { manifest, modules, fingerprint }))
}

impl Content {
    pub(crate) fn into_file(self, path: &Path, is_fixture: bool) -> Rc<PluginFile> {
        let Self { manifest, modules, fingerprint } = self;
        Rc::new(PluginFile { modules, is_fixture, fingerprint, ..PluginFile::new(path, manifest) })
    }
}

/// What tells whether the regular file at `path` has changed, if there is one.
pub fn fingerprint_of(path: &Path) -> Option<Fingerprint> {
    Some(files::fingerprint(path, &fs::metadata(path).ok().filter(fs::Metadata::is_file)?))
}

/// The hash of a file's content.
pub fn digest_of(path: &Path) -> io::Result<Digest> {
    Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize())
}

/// Fails for a folder that cannot be read, which a scan would treat as empty.
pub fn check_folder(folder: &Path) -> Result<(), Error> {
    let refusal = |error| FileError::UnreadableFolder { folder: folder.into(), error }.to_error();
    fs::read_dir(folder).map(drop).map_err(refusal)
}

/// Timestamps are coarse, so a very young file could change again and still look the same.
pub(crate) fn is_reliable(fingerprint: &Fingerprint) -> bool {
    let tick = if fingerprint.changed.subsec_nanos() == 0 { 2000 } else { 20 };
    let age = fingerprint.changed_at().elapsed().unwrap_or_else(|ahead| ahead.duration());
    age >= Duration::from_millis(tick)
}

/// The library of a plugin crate, which lies in Cargo's target folder and not in a plugin folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CrateLibrary {
    /// Its latest good build.
    Built {
        /// The file.
        path: PathBuf,
        /// Whether the crate lies in a `fixtures` folder.
        is_fixture: bool,
    },
    /// The crate in this folder has yet to compile.
    Unbuilt(PathBuf),
}

impl CrateLibrary {
    /// Reads these libraries. No scan does that, so a build in progress is never half taken in.
    pub fn read(libraries: &[Self]) -> Catalog {
        let mut catalog = Catalog { has_new_library: true, ..Catalog::default() };
        for library in libraries {
            let (path, read) = match library {
                Self::Built { path, is_fixture } => (path, read_plugin(path, *is_fixture)),
                Self::Unbuilt(folder) => (folder, Err(FileError::NotBuilt)),
            };
            match read.and_then(|file| file.ok_or(FileError::NoManifest)) {
                Ok(file) => catalog.plugins.push(file),
                Err(error) => catalog.broken.push((path.clone(), error.to_problem())),
            }
        }
        catalog
    }
}

/// The real file system.
#[derive(Clone, Copy, Debug)]
pub struct Disk;

impl Files for Disk {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        File::open(path)?.take(limit).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn names_in(&self, folder: &Path) -> Vec<String> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }
}
