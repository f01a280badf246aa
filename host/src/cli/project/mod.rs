//! The plugin crates in a folder, and their latest good libraries.

mod cargo;
mod sources;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use cargo::Workspace;
pub(super) use cargo::{Profile, Progress};
use plugyard_api::Error;
use sources::Snapshot;

use crate::reload::LooseLibrary;
use crate::text::{error, list};

pub(super) struct Project {
    folder: PathBuf,
    profile: Profile,
    pub(super) builds_fixtures: bool,
    workspaces: Vec<Workspace>,
    /// The manifests that Cargo could not read, and what it said.
    unreadable: BTreeMap<PathBuf, String>,
    /// The latest good library of each crate, by its folder.
    built: BTreeMap<PathBuf, LooseLibrary>,
    /// The sources as they were when the latest build began.
    seen: Snapshot,
}

/// How a build went.
#[derive(Default)]
pub(super) struct Build {
    /// The names of what did not build.
    pub(super) failed: Vec<String>,
    /// The errors and warnings, which have been printed too.
    pub(super) diagnostics: String,
}

impl Project {
    pub(super) fn new(folder: &Path, profile: Profile) -> Result<Self, Error> {
        let folder = folder
            .canonicalize()
            .map_err(|error| error!(Failed, "{}: {error}", folder.display()))?;
        let (builds_fixtures, workspaces, unreadable, built, seen) = Default::default();
        Ok(Self { folder, profile, builds_fixtures, workspaces, unreadable, built, seen })
    }

    /// The libraries of all its crates, unless one does not build.
    pub(super) fn build_once(
        folder: &Path,
        profile: Profile,
        builds_fixtures: bool,
    ) -> Result<Vec<LooseLibrary>, Error> {
        let mut project = Self { builds_fixtures, ..Self::new(folder, profile)? };
        match &project.discover_and_build(Progress::Shown).failed[..] {
            [] => Ok(project.libraries()),
            failed => Err(error!(Failed, "{} did not build", list(failed))),
        }
    }

    pub(super) fn is_built_from(&self, sources: &Snapshot) -> bool {
        self.seen.files == sources.files
    }

    pub(super) fn rebuild(&mut self, sources: Snapshot) -> Build {
        let before = std::mem::replace(&mut self.seen, sources);
        match self.seen.manifests().eq(before.manifests()) {
            true => self.build(Progress::Hidden),
            false => self.discover_and_build(Progress::Hidden),
        }
    }

    pub(super) fn discover_and_build(&mut self, progress: Progress) -> Build {
        self.discover();
        self.seen = self.snapshot();
        for workspace in &self.workspaces {
            workspace.clean_other_versions();
        }
        self.build(progress)
    }

    /// Finds the workspace around the folder, and those of crates that lie in it by themselves.
    fn discover(&mut self) {
        let around = self
            .folder
            .ancestors()
            .map(|folder| folder.join("Cargo.toml"))
            .find(|path| path.is_file());
        let inside = Snapshot::of([self.folder.clone()], []);
        let (mut workspaces, mut unreadable) = (Vec::<Workspace>::new(), BTreeMap::new());
        let mut manifests: Vec<_> = inside.manifests().map(|(path, _)| path.clone()).collect();
        manifests.sort_by_key(|path| path.components().count());
        for manifest in around.into_iter().chain(manifests) {
            let is_broken =
                |broken: &PathBuf| broken.parent().is_some_and(|root| manifest.starts_with(root));
            if !workspaces.iter().any(|known| known.covers(&manifest))
                && !unreadable.keys().any(is_broken)
            {
                match Workspace::read(&manifest, &self.folder, self.profile) {
                    Ok(workspace) => workspaces.push(workspace),
                    Err(problem) => {
                        log::error!(target: "cargo", "{problem}");
                        unreadable.insert(manifest, problem + "\n");
                    }
                }
            }
        }
        // While a manifest has a typo in it, the crates that were running keep running.
        if unreadable.is_empty() {
            let plugins = || workspaces.iter().flat_map(|workspace| &workspace.plugins);
            let gone = self
                .built
                .extract_if(.., |folder, _| !plugins().any(|plugin| plugin.folder == *folder));
            for (folder, _) in gone.filter(|(folder, _)| folder.join("Cargo.toml").exists()) {
                log::warn!(
                    target: "plugyard",
                    "{} is no plugin crate any more\n\
                     help: one has `crate-type = [\"cdylib\"]` and depends on plugyard-api",
                    folder.display()
                );
            }
        }
        (self.workspaces, self.unreadable) = (workspaces, unreadable);
    }

    fn build(&mut self, progress: Progress) -> Build {
        let mut build = Build {
            failed: self.unreadable.keys().map(|path| path.display().to_string()).collect(),
            diagnostics: self.unreadable.values().map(String::as_str).collect(),
        };
        for workspace in &self.workspaces {
            let wanted: Vec<_> = workspace
                .plugins
                .iter()
                .filter(|plugin| !plugin.is_fixture || self.builds_fixtures)
                .collect();
            let mut libraries = workspace.build(&wanted, progress, &mut build.diagnostics);
            for plugin in wanted {
                let (folder, is_fixture) = (plugin.folder.clone(), plugin.is_fixture);
                if let Some(path) = libraries.remove(&plugin.id) {
                    self.built.insert(folder, LooseLibrary::Built { path, is_fixture });
                } else {
                    self.built.entry(folder.clone()).or_insert(LooseLibrary::Unbuilt(folder));
                    build.failed.push(plugin.name.clone());
                }
            }
        }
        build
    }

    pub(super) fn libraries(&self) -> Vec<LooseLibrary> {
        self.built.values().cloned().collect()
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let folders =
            self.workspaces.iter().flat_map(|workspace| workspace.source_folders.iter().cloned());
        let manifests = self
            .workspaces
            .iter()
            .map(|workspace| workspace.manifest.clone())
            .chain(self.unreadable.keys().cloned());
        let included = self.built.values().flat_map(|library| match library {
            LooseLibrary::Built { path, .. } => cargo::files_read_for(path),
            LooseLibrary::Unbuilt(_) => Vec::new(),
        });
        Snapshot::of([self.folder.clone()].into_iter().chain(folders), manifests.chain(included))
    }
}
