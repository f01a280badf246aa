//! The plugin files and the settings, as the latest scan found them.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use plugyard_common::Problem;
use plugyard_common::catalog::{Catalog, PluginFile};

use crate::config::Settings;
use crate::input::{Scan, SettingsScan};

/// Many tools replace a file by removing it first, so one that goes is given this long to return.
pub(crate) const GRACE: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(crate) struct Folders {
    pub(crate) catalog: Catalog,
    /// The files that somebody is still writing.
    pub(crate) unsettled: BTreeSet<PathBuf>,
    pub(crate) settings: Rc<Settings>,
    /// Why the files do not give newer settings.
    pub(crate) settings_problem: Option<Problem>,
    /// Since when a config file has been gone, while it may still return.
    pub(crate) settings_missing_since: Option<Instant>,
    pub(crate) host_file_problem: Option<Problem>,
}

/// How a scan differs from the one before.
pub(crate) struct Difference {
    /// Whether the plan, or what is reported beside it, may have changed.
    pub(crate) matters: bool,
    pub(crate) new_settings: Option<Settings>,
}

impl Folders {
    /// Takes in a scan, except for its settings. Only a host that `watches` waits for lost files.
    pub(crate) fn update(&mut self, scan: Scan, watches: bool, now: Instant) -> Difference {
        let Scan { catalog, being_written, settings, host_file_problem, .. } = scan;
        let (old, old_problem) = (&self.catalog, self.settings_problem.clone());
        let matters = catalog.has_new_library
            || !self.unsettled.is_empty()
            || !catalog.plugins.iter().map(Rc::as_ptr).eq(old.plugins.iter().map(Rc::as_ptr))
            || (&catalog.broken, &catalog.warnings) != (&old.broken, &old.warnings)
            || host_file_problem != self.host_file_problem;
        (self.catalog, self.unsettled) = (catalog, being_written.into_iter().collect());
        self.host_file_problem = host_file_problem;

        let since = self.settings_missing_since.take().unwrap_or(now);
        let new_settings = settings.and_then(|SettingsScan { settings, has_lost_file }| {
            if has_lost_file && watches && now - since < GRACE {
                self.settings_missing_since = Some(since);
                return None;
            }
            self.settings_problem = settings.as_ref().err().map(Problem::from);
            settings.ok().filter(|new| *new != *self.settings)
        });
        let matters = matters || new_settings.is_some() || self.settings_problem != old_problem;
        Difference { matters, new_settings }
    }

    pub(crate) fn builds_of(&self, id: &str) -> impl Iterator<Item = &Rc<PluginFile>> {
        self.catalog.plugins.iter().filter(move |file| file.id() == id)
    }
}
