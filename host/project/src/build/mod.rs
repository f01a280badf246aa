//! The plugin crates in a folder, and their latest good libraries.
//!
//! Cargo says which crates belong, where their libraries are, and whether any is out of date.

mod cargo;
mod follower;
mod sources;
mod workspace;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use cargo::{Cargo, Library, Progress, Report};
pub use cargo::{Echo, Profile};
pub use follower::Follower;
use plugyard_common::text::list;
use plugyard_common::{AsProblem, Error, error};
use plugyard_loader::{CrateLibrary, read_manifest};
use serde::Serialize;
use sources::{Inputs, Scope};
use workspace::{Discovery, PluginCrate, Workspace};

/// The plugin crates in a folder.
pub struct Project {
    folder: PathBuf,
    profile: Profile,
    echo: Echo,
    /// Whether the crates in `fixtures` folders are built too.
    pub builds_fixtures: bool,
    /// The folders that the application writes to, which must never start a build.
    pub ignored: Vec<PathBuf>,
    found: Discovery,
    history: History,
}

/// What earlier builds have shown.
#[derive(Default)]
struct History {
    /// The latest good library of each crate, by its folder.
    built: BTreeMap<PathBuf, CrateLibrary>,
    /// What the latest good build of each workspace was made of, by its root.
    units: BTreeMap<PathBuf, BTreeSet<String>>,
    /// Each package with a path, and whether it has a build script.
    local_packages: BTreeMap<PathBuf, bool>,
    /// The crates whose library another crate may have overwritten.
    clashed: BTreeSet<PathBuf>,
    has_failed: bool,
}

/// How a build went.
#[derive(Default)]
pub struct Build {
    /// The names of what did not build.
    pub failed: Vec<String>,
    /// The errors and warnings, which have been printed too.
    pub diagnostics: String,
    /// When the last build script was over.
    scripts_ended: Option<SystemTime>,
}

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum BuildError<'a> {
    #[error("{} did not build", list(*crates))]
    BuildFailed { crates: &'a [String] },
}

impl AsProblem for BuildError<'_> {}

impl Build {
    /// Fails if anything did not build.
    pub fn check(&self) -> Result<(), Error> {
        match &self.failed[..] {
            [] => Ok(()),
            crates => Err(BuildError::BuildFailed { crates }.to_error()),
        }
    }

    fn fail(&mut self, name: String, problem: &str) {
        log::error!(target: "cargo", "{problem}");
        self.failed.push(name);
        self.diagnostics += &format!("{problem}\n");
    }
}

impl Project {
    /// A project that has built nothing yet.
    pub fn new(folder: &Path, profile: Profile, echo: Echo) -> Result<Self, Error> {
        let folder = plugyard_loader::platform::files::real_path(folder)
            .map_err(|error| error!(Failed, "{}: {error}", folder.display()))?;
        let (builds_fixtures, ignored, found, history) = Default::default();
        Ok(Self { folder, profile, echo, builds_fixtures, ignored, found, history })
    }

    /// The libraries of all its crates, unless one does not build.
    pub fn build_once(mut self) -> Result<Vec<CrateLibrary>, Error> {
        self.discover();
        self.build(Progress::Shown).check().map(|()| self.libraries())
    }

    /// The latest good library of each crate.
    pub fn libraries(&self) -> Vec<CrateLibrary> {
        self.history.built.values().cloned().collect()
    }

    fn discover(&mut self) {
        let trees = [(Scope::Sources, self.folder.clone())].into();
        let inside = Inputs { trees, ..Inputs::default() }.snapshot();
        self.found = Discovery::of(&self.folder, inside.manifests());
        self.found.unreadable.extend(inside.trouble.map(|problem| (self.folder.clone(), problem)));
        // While a manifest has a typo in it, the crates that were running keep running.
        if !self.found.unreadable.is_empty() {
            return;
        }
        let is_gone = |folder: &PathBuf, _: &mut _| {
            let is_closed = fs::read_dir(folder)
                .is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
            !is_closed && !self.found.plugins().any(|(_, own)| own.folder == *folder)
        };
        for (folder, _) in self.history.built.extract_if(.., is_gone) {
            if folder.join("Cargo.toml").exists() {
                log::warn!(
                    target: "plugyard",
                    "{} is no longer a plugin crate\n\
                     help: a plugin crate has `crate-type = [\"cdylib\"]` and depends on plugyard-api",
                    folder.display()
                );
            }
        }
    }

    fn build(&mut self, progress: Progress) -> Build {
        let Self { found, history, .. } = self;
        let mut build = Build::default();
        for (manifest, problem) in &found.unreadable {
            build.fail(manifest.display().to_string(), problem);
        }
        for workspace in &found.workspaces {
            let mut wanted = Vec::new();
            for plugin in
                workspace.plugins.iter().filter(|own| !own.is_fixture || self.builds_fixtures)
            {
                let folder = plugin.folder.clone();
                history
                    .built
                    .entry(folder.clone())
                    .or_insert(CrateLibrary::Unbuilt(folder.clone()));
                match found.same_name_as(workspace, plugin) {
                    Some(other) => {
                        history.clashed.insert(folder);
                        build.fail(plugin.name.clone(), &clash(plugin, other));
                    }
                    None => wanted.push(plugin),
                }
            }
            if !wanted.is_empty() {
                history.build(
                    &Cargo { workspace, profile: self.profile, echo: &self.echo },
                    &wanted,
                    progress,
                    &mut build,
                );
            }
        }
        history.has_failed = !build.failed.is_empty();
        build
    }

    /// All that could change what a build produces.
    fn inputs(&self) -> Inputs {
        let History { local_packages, has_failed, .. } = &self.history;
        let scope =
            |is_wide| if is_wide || *has_failed { Scope::Everything } else { Scope::Sources };
        let mut inputs = Inputs { outputs: self.ignored.clone(), ..Inputs::default() };
        inputs.trees.insert((scope(false), self.folder.clone()));
        inputs.trees.extend(local_packages.iter().map(|(own, &wide)| (scope(wide), own.clone())));
        for workspace in &self.found.workspaces {
            let Workspace { root, outputs, members, packages, .. } = workspace;
            // A file that is included, and yet to be made, may be anywhere in the workspace.
            let folders = packages.iter().chain(has_failed.then_some(root));
            inputs.trees.extend(folders.map(|folder| (scope(false), folder.clone())));
            inputs.files.extend(["Cargo.toml", "Cargo.lock"].map(|name| root.join(name)));
            inputs.files.extend(members.iter().cloned().chain(workspace.configuration()));
            inputs.outputs.extend_from_slice(outputs);
        }
        for manifest in self.found.unreadable.keys() {
            inputs.trees.extend(manifest.parent().map(|root| (Scope::Sources, root.to_owned())));
            inputs.files.extend(manifest.ancestors().flat_map(|folder| {
                ["Cargo.toml", ".cargo/config.toml"].map(|name| folder.join(name))
            }));
        }
        inputs.files.extend(self.library_files().flat_map(cargo::inputs_of));
        inputs
    }

    fn library_files(&self) -> impl Iterator<Item = &Path> {
        self.history.built.values().filter_map(|library| match library {
            CrateLibrary::Built { path, .. } => Some(&**path),
            CrateLibrary::Unbuilt(_) => None,
        })
    }
}

impl History {
    fn build(
        &mut self,
        cargo: &Cargo<'_>,
        plugins: &[&PluginCrate],
        progress: Progress,
        build: &mut Build,
    ) {
        let root = &cargo.workspace.root;
        let mut report = cargo.build(plugins, progress);
        let doubtful =
            plugins.iter().copied().filter(|plugin| self.may_be_stale(plugin, root, &report));
        let doubtful: Vec<_> = doubtful.collect();
        if let Some(first) = doubtful.first() {
            cargo.clean(&doubtful, &report.libraries[&first.id].path);
            report = cargo.build(plugins, progress);
        }
        for plugin in plugins {
            let Some(Library { path, .. }) = report.libraries.remove(&plugin.id) else {
                build.failed.push(plugin.name.clone());
                continue;
            };
            let library = CrateLibrary::Built { path, is_fixture: plugin.is_fixture };
            self.built.insert(plugin.folder.clone(), library);
            self.clashed.remove(&plugin.folder);
        }
        if report.has_succeeded {
            self.units.insert(root.clone(), report.units);
        }
        self.local_packages.extend(report.local_packages);
        build.diagnostics += &report.diagnostics;
        build.scripts_ended = report.scripts_ended.or(build.scripts_ended);
    }

    /// All builds of a `cdylib` share one file name. So when a version, a feature or a dependency is
    /// put back, Cargo finds its earlier build fresh although the file holds the later one.
    fn may_be_stale(&self, plugin: &PluginCrate, root: &Path, report: &Report) -> bool {
        let Some(Library { path, is_fresh: true }) = report.libraries.get(&plugin.id) else {
            return false;
        };
        self.clashed.contains(&plugin.folder)
            || match self.units.get(root) {
                Some(earlier) => report.has_succeeded && !earlier.is_subset(&report.units),
                None => {
                    matches!(read_manifest(path), Ok(Some(own)) if own.version != plugin.version)
                }
            }
    }
}

fn clash(plugin: &PluginCrate, other: &PluginCrate) -> String {
    format!(
        "{} and {} have the same library name, `{}`, so one would overwrite the other\n\
         help: give one of them another `name` under `[lib]`",
        plugin.name, other.name, plugin.library_name
    )
}
