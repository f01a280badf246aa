//! `start`: builds the plugin crates in a folder, runs them, and does so again on every save.

mod cargo;
mod sources;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use cargo::{Progress, Workspace};
use crossbeam_channel::bounded;
use sources::Snapshot;

use super::Outcome;
use super::args::{Hosting, Shared};
use super::run::Session;
use crate::fleet::Fleet;
use crate::reload::{LooseLibrary, Watcher};
use crate::text::{error, list};

/// Editors save in several steps, and a formatter or `git` writes many files.
const SETTLE: Duration = Duration::from_millis(10);

/// How often sources are read while they cannot be watched.
const POLLING: Duration = Duration::from_secs(1);

pub(super) fn start(folder: &Path, flags: &Hosting, shared: &Shared) -> Outcome {
    let mut session = Session::new(folder, flags, shared)?;
    let folder =
        folder.canonicalize().map_err(|error| error!(Failed, "{}: {error}", folder.display()))?;
    let mut project =
        Project { folder, named: session.builder.wishes.named.clone(), ..Project::default() };
    let failed = project.discover_and_build(Progress::Shown);
    if !failed.is_empty() && (!session.recipe.watches() || session.builder.wishes.is_strict) {
        return Err(error!(Failed, "{} did not build", list(failed)));
    }
    if project.built.is_empty() && failed.is_empty() {
        let folder = project.folder.display();
        log::warn!(target: "plugyard", "there is no plugin crate in {folder}\nhelp: make one with `plugyard new NAME`");
    }
    report(&failed);
    session.builder.libraries = project.libraries();
    if session.recipe.watches() {
        let fleet = session.fleet.clone();
        let spawned =
            thread::Builder::new().name("sources".to_owned()).spawn(move || project.follow(&fleet));
        spawned.map_err(|error| error!(Failed, "the sources cannot be watched: {error}"))?;
    }
    session.serve()
}

#[derive(Default)]
struct Project {
    folder: PathBuf,
    named: Vec<String>,
    workspaces: Vec<Workspace>,
    /// The manifests that Cargo could not read.
    unreadable: Vec<PathBuf>,
    /// The latest good library of each crate, by its folder.
    built: BTreeMap<PathBuf, LooseLibrary>,
    /// The sources as they were when the latest build began.
    seen: Snapshot,
}

impl Project {
    /// Rebuilds whenever a source changes, until the host is gone.
    fn follow(mut self, fleet: &Fleet) {
        let (changed, changes) = bounded(1);
        let mut watcher = Watcher::new(move || changed.try_send(()).unwrap_or_default());
        loop {
            let now = self.snapshot();
            if watcher.follow(&now.folders) {
                continue;
            }
            if now.files == self.seen.files {
                let patience = if watcher.is_complete() { Duration::MAX } else { POLLING };
                let _ = changes.recv_timeout(patience);
                let first = Instant::now();
                while changes.recv_timeout(SETTLE).is_ok() && first.elapsed() < POLLING {}
                continue;
            }
            let (began, before) = (Instant::now(), std::mem::replace(&mut self.seen, now));
            let failed = match self.seen.manifests().eq(before.manifests()) {
                true => self.build(Progress::Hidden),
                false => self.discover_and_build(Progress::Hidden),
            };
            // Ctrl-C reaches Cargo too.
            if fleet.controller.is_shutting_down() {
                return;
            }
            report(&failed);
            fleet.replace_libraries(self.libraries(), began.elapsed());
        }
    }

    /// Returns the names of what did not build.
    fn discover_and_build(&mut self, progress: Progress) -> Vec<String> {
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
        let (mut workspaces, mut unreadable) = (Vec::<Workspace>::new(), Vec::new());
        let mut manifests: Vec<_> = inside.manifests().map(|(path, _)| path.clone()).collect();
        manifests.sort_by_key(|path| path.components().count());
        for manifest in around.into_iter().chain(manifests) {
            let is_broken =
                |broken: &PathBuf| broken.parent().is_some_and(|root| manifest.starts_with(root));
            if !workspaces.iter().any(|known| known.covers(&manifest))
                && !unreadable.iter().any(is_broken)
            {
                match Workspace::read(&manifest, &self.folder) {
                    Some(workspace) => workspaces.push(workspace),
                    None => unreadable.push(manifest),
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

    /// Returns the names of what did not build.
    fn build(&mut self, progress: Progress) -> Vec<String> {
        let mut failed: Vec<_> =
            self.unreadable.iter().map(|path| path.display().to_string()).collect();
        for workspace in &self.workspaces {
            // What a named fixture requires is only known once it is built.
            let wanted: Vec<_> = workspace
                .plugins
                .iter()
                .filter(|plugin| !plugin.is_fixture || !self.named.is_empty())
                .collect();
            let mut libraries = workspace.build(&wanted, progress);
            for plugin in wanted {
                let (folder, is_fixture) = (plugin.folder.clone(), plugin.is_fixture);
                if let Some(path) = libraries.remove(&plugin.id) {
                    self.built.insert(folder, LooseLibrary::Built { path, is_fixture });
                } else {
                    self.built.entry(folder.clone()).or_insert(LooseLibrary::Unbuilt(folder));
                    failed.push(plugin.name.clone());
                }
            }
        }
        failed
    }

    fn libraries(&self) -> Vec<LooseLibrary> {
        self.built.values().cloned().collect()
    }

    fn snapshot(&self) -> Snapshot {
        let folders =
            self.workspaces.iter().flat_map(|workspace| workspace.source_folders.iter().cloned());
        let manifests = self
            .workspaces
            .iter()
            .map(|workspace| workspace.manifest.clone())
            .chain(self.unreadable.clone());
        let included = self.built.values().flat_map(|library| match library {
            LooseLibrary::Built { path, .. } => cargo::files_read_for(path),
            LooseLibrary::Unbuilt(_) => Vec::new(),
        });
        Snapshot::of([self.folder.clone()].into_iter().chain(folders), manifests.chain(included))
    }
}

fn report(failed: &[String]) {
    if !failed.is_empty() {
        log::error!(target: "plugyard", "{} did not build; what runs keeps running until the next save", list(failed));
    }
}
