//! Made-up plugin files and settings.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use plugyard_common::catalog::{Digest, Files, PluginFile};
use plugyard_common::{Problem, error, problem};
use plugyard_protocol::Setting;
use serde_json::json;

use crate::action::ScanOrder;
use crate::config::{Origin, Settings, Sources};
use crate::input::{Scan, SettingsScan};

/// Every setup fails with this value as its setting, unless the build `Tolerates` it.
pub(super) const BAD_VALUE: u8 = 13;
/// This value makes no config at all.
pub(super) const INVALID_VALUE: u8 = 99;

/// One build of a plugin.
#[derive(Clone, Debug, Hash)]
pub(super) struct Plugin {
    /// `id version`, then requirements such as `b^1` or, if optional, `?b^1`.
    pub(super) line: String,
    pub(super) traits: Vec<Trait>,
}

/// How a build differs from one that just works.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Trait {
    /// Tells two builds apart.
    Tag(u8),
    FailsToLoad,
    HasCrashed,
    FailsSetup,
    PanicsInSetup,
    /// Fails in a phase, after its whole batch is set up.
    FailsLate,
    /// Its setup fails while the port is taken.
    NeedsPort,
    CannotSave,
    Tolerates,
    MindsOptional,
    /// All features that have a contract must have the same one.
    Contract(u8),
    /// Handles a hook of the feature `a`.
    HandlesHook,
    Service,
    Fixture,
    Listens,
    /// Lives in the environment `x` alone.
    Elsewhere,
}

pub(super) fn plugin(line: &str, traits: &[Trait]) -> Plugin {
    Plugin { line: line.to_owned(), traits: traits.to_vec() }
}

impl Plugin {
    pub(super) fn has(&self, meant: Trait) -> bool {
        self.traits.contains(&meant)
    }

    pub(super) fn id(&self) -> &str {
        self.line.split(' ').next().unwrap()
    }

    pub(super) fn digest(&self) -> Digest {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(self).to_le_bytes();
        Digest::from_bytes([hash; 4].concat().try_into().unwrap())
    }

    pub(super) fn file(&self, path: &str) -> PluginFile {
        let words: Vec<_> = self.line.split(' ').collect();
        let requires = words[2..].iter().map(|word| {
            let (id, version) = word.split_at(word.find(['^', '=', '*']).unwrap());
            json!({"id": id.trim_start_matches('?'), "version": version, "optional": id.starts_with('?')})
        });
        let manifest = json!({
            "format": 1,
            "id": words[0],
            "version": words[1],
            "requires": Vec::from_iter(requires),
            "tier": if self.has(Trait::Service) { "service" } else { "feature" },
            "contracts": {"listens": Vec::from_iter(self.has(Trait::Listens).then_some("Clock"))},
            "environments": [{"name": if self.has(Trait::Elsewhere) { "x" } else { "main" }}],
        });
        let manifest = serde_json::from_value(manifest).unwrap();
        PluginFile { is_fixture: self.has(Trait::Fixture), ..PluginFile::new(path, manifest) }
    }
}

#[derive(Default)]
pub(super) struct Disk {
    /// With no plugin, a file is broken.
    files: BTreeMap<String, Option<(Plugin, Rc<PluginFile>)>>,
    pub(super) being_written: BTreeSet<String>,
    has_new_library: bool,
    /// The one setting of each feature that has any.
    pub(super) values: BTreeMap<String, u8>,
    pub(super) config: ConfigFile,
    pub(super) host_file_problem: Option<Problem>,
    pub(super) needs_polling: bool,
    pub(super) is_incomplete: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum ConfigFile {
    #[default]
    Whole,
    Malformed,
    BeingWritten,
    Gone,
}

impl Disk {
    pub(super) fn write(&mut self, path: &str, plugin: Option<Plugin>) {
        self.files.insert(path.to_owned(), plugin.map(|own| (own.clone(), own.file(path).into())));
        self.has_new_library = true;
    }

    pub(super) fn remove(&mut self, path: &str) {
        self.files.remove(path);
        self.being_written.remove(path);
    }

    pub(super) fn paths(&self) -> Vec<String> {
        self.files.keys().cloned().collect()
    }

    /// What the file holds, unless it is being written.
    pub(super) fn read(&self, file: &PluginFile) -> Option<&Plugin> {
        let path = file.path.to_str().filter(|path| !self.being_written.contains(*path))?;
        Some(&self.files.get(path)?.as_ref()?.0)
    }

    pub(super) fn settings(&self) -> Settings {
        let mut sources = Sources::default();
        for (id, &value) in self.values.iter().filter(|_| self.config != ConfigFile::Gone) {
            sources
                .assign(&format!("{id}.key"), Setting::Integer(value.into()), Origin::Embedder)
                .unwrap();
        }
        sources.read(&NoFiles, &[], "main").unwrap()
    }

    pub(super) fn scan(&mut self, order: &ScanOrder) -> Scan {
        let mut scan = Scan { needs_polling: self.needs_polling, ..Scan::default() };
        scan.host_file_problem.clone_from(&self.host_file_problem);
        scan.catalog.has_new_library = std::mem::take(&mut self.has_new_library);
        scan.catalog.is_incomplete = self.is_incomplete;
        for (path, content) in &mut self.files {
            let Some((plugin, file)) = content else {
                let problem = problem::render(&json!({"kind": "truncated"}), "it is cut short");
                scan.catalog.broken.push((path.into(), problem));
                scan.being_written.extend(self.being_written.get(path).map(PathBuf::from));
                continue;
            };
            if order.unsettled.contains(&file.path) {
                *file = plugin.file(path).into();
            }
            scan.catalog.plugins.push(file.clone());
        }
        let settings = match self.config {
            ConfigFile::Malformed => Err(error!(Failed, "the config is malformed")),
            _ => Ok(self.settings()),
        };
        let has_lost_file = self.config == ConfigFile::Gone && !order.settings.is_empty();
        match self.config {
            ConfigFile::BeingWritten => scan.being_written.push("default.config.toml".into()),
            _ => scan.settings = Some(SettingsScan { settings, has_lost_file }),
        }
        scan
    }
}

pub(super) fn value_of(settings: &Settings, id: &str) -> u8 {
    match settings.merge(id, None, &[]).unwrap().value.get(&["key".to_owned()]) {
        Some(&Setting::Integer(value)) => value as u8,
        _ => 0,
    }
}

pub(crate) struct NoFiles;

impl Files for NoFiles {
    fn read(&self, _: &Path, _: u64) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn names_in(&self, _: &Path) -> Vec<String> {
        Vec::new()
    }
}
