//! Reads the folders and the settings again.

use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::{LooseLibrary, Supervisor};
use crate::catalog::{self, Catalog};
use crate::config::{self, Settings};
use crate::load::is_being_written;

/// Many tools replace a file by removing it first, so one that goes is given this long to return.
pub(super) const GRACE: Duration = Duration::from_millis(250);

/// How often the folders are read while they cannot be watched.
const POLLING: Duration = Duration::from_secs(1);

const NO_MANIFEST: &str =
    "it has no manifest\nhelp: a plugin is a `cdylib` with `#[plugin]` on its `impl Feature`";

impl LooseLibrary {
    /// They are read only when they are named, so that a build in progress is never half taken in.
    pub(crate) fn read(libraries: &[Self]) -> Catalog {
        let mut loose = Catalog { has_news: true, ..Catalog::default() };
        for library in libraries {
            let (path, read) = match library {
                Self::Built { path, is_fixture } => (path, catalog::read(path, *is_fixture)),
                Self::Unbuilt(folder) => (folder, Err("it has not built yet".to_owned())),
            };
            match read.and_then(|file| file.ok_or(NO_MANIFEST.to_owned())) {
                Ok(file) => loose.plugins.push(file),
                Err(reason) => loose.broken.push((path.clone(), reason)),
            }
        }
        loose
    }
}

impl Supervisor {
    /// Takes in whatever has changed in the folders.
    pub(crate) fn rescan(&mut self) {
        self.notice_deaths();
        if self.survey() {
            self.reconcile();
        } else {
            self.set_alarms();
            // It may have been the settings of a page.
            self.runtime.board.readers.wake();
        }
    }

    /// Returns whether the plan may have changed.
    pub(super) fn survey(&mut self) -> bool {
        let was_waiting = !self.unsettled.is_empty()
            || self.running.values().any(|running| running.missing_since.is_some());
        let before = self.scan();
        let Catalog { plugins, broken, warnings, has_news, .. } = &self.catalog;
        if *has_news {
            self.refusals.forget_what_news_may_mend(plugins, &self.running);
            self.retry.set_if(false);
        }
        let has_same_plugins =
            plugins.iter().map(Rc::as_ptr).eq(before.plugins.iter().map(Rc::as_ptr));
        let has_changed = *has_news
            || !has_same_plugins
            || (broken, warnings) != (&before.broken, &before.warnings);
        self.read_settings() | self.read_host_file() || has_changed || was_waiting
    }

    /// Returns the catalog that it replaces.
    pub(super) fn scan(&mut self) -> Catalog {
        self.unsettled.drain().for_each(|path| self.scanner.distrust(&path));
        let linked = self.wishes.linked.iter().map(|(file, _)| file);
        let others: Vec<_> = linked.chain(&self.loose.plugins).cloned().collect();
        let mut catalog = self.scanner.scan(&self.wishes.folders, &others);
        // What happened in a place before it was watched is only seen by looking once more.
        while self.watcher.as_mut().is_some_and(|watcher| watcher.follow(&catalog.places)) {
            let again = self.scanner.scan(&self.wishes.folders, &others);
            catalog = Catalog { has_news: catalog.has_news || again.has_news, ..again };
        }
        catalog.has_news |= std::mem::take(&mut self.loose.has_news);
        catalog.broken.extend_from_slice(&self.loose.broken);
        catalog.broken.extend(self.overwritten_by_no_plugin(&catalog));
        let broken = catalog.broken.iter().map(|(path, _)| path);
        self.unsettled.extend(broken.filter(|path| is_being_written(path)).cloned());
        std::mem::replace(&mut self.catalog, catalog)
    }

    /// Elsewhere a file without a manifest is no failure. In the place of a running plugin it is.
    fn overwritten_by_no_plugin(&self, catalog: &Catalog) -> Vec<(PathBuf, String)> {
        let plugins = catalog.plugins.iter().map(|file| &file.path);
        let explained: HashSet<_> =
            plugins.chain(catalog.broken.iter().map(|(path, _)| path)).collect();
        let paths = self.running.values().map(|running| &running.file.path);
        let spoilt = paths.filter(|path| !explained.contains(path) && self.scanner.has_seen(path));
        spoilt.map(|path| (path.clone(), NO_MANIFEST.to_owned())).collect()
    }

    /// Returns whether they, or what is wrong with them, have changed.
    fn read_settings(&mut self) -> bool {
        let read = self.wishes.sources.read(&self.wishes.folders, self.runtime.here.name());
        let mut paths = self.settings.paths.iter().chain(read.iter().flat_map(|new| &new.paths));
        if let Some(path) = paths.find(|path| is_being_written(path)) {
            self.unsettled.insert(path.clone());
            self.settings_missing_since = None;
            return false;
        }
        let has_gone =
            |path: &PathBuf| read.as_ref().map_or(!path.exists(), |new| !new.paths.contains(path));
        let is_missing = self.watcher.is_some() && self.settings.paths.iter().any(has_gone);
        let since = self.settings_missing_since.take().unwrap_or_else(Instant::now);
        if is_missing && since.elapsed() < GRACE {
            self.settings_missing_since = Some(since);
            return false;
        }
        let error = read.as_ref().err().map(ToString::to_string);
        let has_other_error =
            std::mem::replace(&mut self.settings_error, error) != self.settings_error;
        let Some(settings) = read.ok().filter(|new| *new != *self.settings) else {
            return has_other_error;
        };
        self.adopt_settings(settings);
        true
    }

    /// Returns whether there is something else to say of it than before.
    fn read_host_file(&mut self) -> bool {
        let Some((path, at_start)) = &self.wishes.host_file else { return false };
        if is_being_written(path) {
            self.unsettled.insert(path.clone());
            return false;
        }
        let error = match config::meaning(path) {
            Ok(now) if now == *at_start => None,
            Ok(_) => Some(format!(
                "{} has changed, and it is read only at start\nhelp: restart the host",
                path.display()
            )),
            Err(error) => Some(format!("{error}\nnote: the next start will fail")),
        };
        std::mem::replace(&mut self.host_file_error, error) != self.host_file_error
    }

    pub(super) fn adopt_settings(&mut self, settings: Settings) {
        self.settings = Rc::new(settings);
        self.runtime.set_settings(self.settings.clone());
        self.refusals.forget_what_settings_may_mend();
        // An edit is refused for all that it touches, so the next one is put to all of them again.
        for (id, running) in &mut self.running {
            let Some((_, reason)) = running.declined.take() else { continue };
            self.runtime.board.update(id, |feature| {
                feature.last_error.take_if(|error| reason.ends_with(&**error));
            });
        }
    }

    /// Looks now at what it would otherwise look at a little later, for a status that is exact.
    pub(crate) fn catch_up(&mut self) {
        if self.watcher.is_some() && !self.unsettled.is_empty() {
            self.rescan();
        }
        self.sweep();
    }

    /// Unmaps what can be unmapped, and lists what cannot.
    pub(super) fn sweep(&mut self) {
        let mapped = self
            .loader
            .sweep(&mut self.running.values().filter_map(|running| running.code.pin.as_ref()));
        self.sweep.set_if(!mapped.is_empty());
        self.runtime.board.lock().mapped = mapped;
    }

    pub(super) fn set_alarms(&mut self) {
        let Some(watcher) = &self.watcher else { return };
        self.retry.set_if(self.refusals.time_may_mend(&self.running));
        // The kernel reports that a file is closed a moment before it stops counting the writer.
        self.look_again.set_if(!self.unsettled.is_empty() || self.catalog.is_incomplete);
        let missing = self.running.values().filter_map(|running| running.missing_since);
        if let Some(since) = missing.chain(self.settings_missing_since).min() {
            self.look_again.set_by(since + GRACE);
        }
        if !watcher.is_complete() {
            self.look_again.set_by(Instant::now() + POLLING);
        }
    }
}
