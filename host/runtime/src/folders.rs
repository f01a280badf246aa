//! Reads the plugin folders and the config files for the planner, and watches them.

use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;

use plugyard_common::catalog::{Catalog, PluginFile};
use plugyard_common::{AsProblem, Error, Problem};
use plugyard_loader::platform::Watcher;
use plugyard_loader::platform::files::is_being_written;
use plugyard_loader::{CrateLibrary, Disk, FileError, Scanner, check_folder};
use plugyard_planner::config::{self, Settings, Sources};
use plugyard_planner::{Scan, ScanOrder, SettingsScan};
use serde::Serialize;
use serde_json::Value;

/// Where a host finds its plugins and its settings.
#[derive(Debug, Default)]
pub struct FolderOptions {
    /// The plugin folders.
    pub folders: Vec<PathBuf>,
    /// Those of them that may be missing, and whose plugins hide the ones of the same id in those before.
    pub search_path: Vec<PathBuf>,
    /// The plugins that Cargo has built elsewhere.
    pub crates: Vec<CrateLibrary>,
    /// The preset, the variables and the flags.
    pub sources: Sources,
    /// A file that is read only at start, and what it said then.
    pub host_file: Option<(PathBuf, Value)>,
}

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum HostFileError {
    #[error("{file} has changed, and it is read only at start\nhelp: restart the host")]
    RestartNeeded { file: String },
}

impl AsProblem for HostFileError {}

pub(crate) struct FolderReader {
    pub(crate) options: FolderOptions,
    pub(crate) watcher: Option<Watcher>,
    scanner: Scanner,
    linked: Vec<Rc<PluginFile>>,
    /// The linked features, and what the crates' libraries held when they were named.
    others: Catalog,
    host_file_problem: Option<Problem>,
    environment: String,
}

impl FolderReader {
    pub(crate) fn new(
        mut options: FolderOptions,
        linked: Vec<Rc<PluginFile>>,
        environment: &str,
        watcher: Option<Watcher>,
    ) -> Result<Self, Error> {
        let is_excused =
            |folder: &&PathBuf| options.search_path.contains(folder) && !folder.exists();
        options
            .folders
            .iter()
            .filter(|folder| !is_excused(folder))
            .try_for_each(|folder| check_folder(folder))?;
        let (crates, environment) = (std::mem::take(&mut options.crates), environment.to_owned());
        let (scanner, (others, host_file_problem)) =
            (Scanner::with_search_path(options.search_path.clone()), Default::default());
        let mut reader =
            Self { options, watcher, scanner, linked, others, host_file_problem, environment };
        reader.set_crates(&crates);
        Ok(reader)
    }

    pub(crate) fn set_crates(&mut self, crates: &[CrateLibrary]) {
        self.others = CrateLibrary::read(crates);
        self.others.plugins.splice(..0, self.linked.iter().cloned());
    }

    /// The settings that `environment` would have with `preset`.
    pub(crate) fn read_settings(
        &self,
        preset: Option<String>,
        environment: &str,
    ) -> Result<Settings, Error> {
        self.options.sources.with_preset(preset).read(&Disk, &self.options.folders, environment)
    }

    pub(crate) fn own_settings(&self) -> Result<Settings, Error> {
        self.options.sources.read(&Disk, &self.options.folders, &self.environment)
    }

    pub(crate) fn scan(&mut self, order: ScanOrder) -> Scan {
        order.unsettled.iter().for_each(|path| self.scanner.distrust(path));
        let mut catalog = self.scan_until_watched();
        let plugins = catalog.plugins.iter().map(|file| &file.path);
        let explained: HashSet<_> =
            plugins.chain(catalog.broken.iter().map(|(path, _)| path)).collect();
        // Elsewhere a file without a manifest is not a failure. In the place of a running plugin it is.
        let paths = order.running.iter().map(|file| &file.path);
        let overwritten =
            paths.filter(|path| !explained.contains(path) && self.scanner.has_seen(path));
        let overwritten: Vec<_> =
            overwritten.map(|path| (path.clone(), FileError::NoManifest.to_problem())).collect();
        catalog.broken.extend(overwritten);

        let broken = catalog.broken.iter().map(|(path, _)| path);
        let mut being_written =
            Vec::from_iter(broken.filter(|path| is_being_written(path)).cloned());
        let settings =
            self.scan_settings(&order.settings).map_err(|path| being_written.push(path)).ok();
        being_written.extend(self.scan_host_file().err());
        let needs_polling = self.watcher.as_ref().is_some_and(|watcher| !watcher.is_complete());
        let host_file_problem = self.host_file_problem.clone();
        Scan { catalog, being_written, settings, host_file_problem, needs_polling }
    }

    /// Scans again after adding a watch, since a change before that would otherwise be missed.
    fn scan_until_watched(&mut self) -> Catalog {
        loop {
            let catalog = self.scanner.scan(&self.options.folders, &self.others);
            let must_look_again =
                self.watcher.as_mut().is_some_and(|own| own.follow(&catalog.places));
            self.others.has_new_library = must_look_again && catalog.has_new_library;
            if !must_look_again {
                return catalog;
            }
        }
    }

    /// Fails with a file that is being written.
    fn scan_settings(&self, in_effect: &Settings) -> Result<SettingsScan, PathBuf> {
        let settings = self.own_settings();
        let mut paths = in_effect.paths.iter().chain(settings.iter().flat_map(|new| &new.paths));
        paths.find(|path| is_being_written(path)).cloned().map_or(Ok(()), Err)?;
        let is_lost = |path: &PathBuf| {
            settings.as_ref().map_or(!path.exists(), |new| !new.paths.contains(path))
        };
        Ok(SettingsScan { has_lost_file: in_effect.paths.iter().any(is_lost), settings })
    }

    /// Fails if the file is being written.
    fn scan_host_file(&mut self) -> Result<(), PathBuf> {
        let Some((path, at_start)) = &self.options.host_file else { return Ok(()) };
        if is_being_written(path) {
            return Err(path.clone());
        }
        self.host_file_problem = match config::meaning(&Disk, path) {
            Ok(now) if now == *at_start => None,
            Ok(_) => {
                Some(HostFileError::RestartNeeded { file: path.display().to_string() }.to_problem())
            }
            Err(error) => Some(
                (&error.with_message(format!("{error}\nnote: the next start will fail"))).into(),
            ),
        };
        Ok(())
    }
}
