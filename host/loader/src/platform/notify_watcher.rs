//! Says when something may have changed at a set of paths, through the crate `notify`.
//!
//! It never says what: every event, an error included, means "look again".

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use notify::event::{AccessKind, AccessMode};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher as _};
use plugyard_common::sync::lock;

use crate::platform::files::{fingerprint, real_path};

/// Says when something may have changed at a set of paths.
#[derive(Debug)]
pub struct Watcher {
    inner: notify::Result<RecommendedWatcher>,
    wanted: Arc<Mutex<Folders>>,
    /// The folders that are watched, each with its identity, since another may take its name.
    watched: HashMap<PathBuf, (u64, u64)>,
    is_complete: bool,
}

/// The names that matter in each folder. `None` stands for all.
type Folders = HashMap<PathBuf, Option<Vec<OsString>>>;

impl Watcher {
    /// `on_change` is called on a thread of the watcher's.
    pub fn new(on_change: impl Fn() + Send + 'static) -> Self {
        let wanted = Arc::<Mutex<Folders>>::default();
        let folders = wanted.clone();
        let inner = notify::recommended_watcher(move |event: notify::Result<Event>| {
            if event.ok().is_none_or(|event| is_relevant(&event, &lock(&folders))) {
                on_change();
            }
        });
        Self { inner, wanted, watched: HashMap::new(), is_complete: true }
    }

    /// Watches these folders and files, and no others. They need not exist yet.
    /// Returns whether the watches have changed, so that something may have been missed.
    pub fn follow(&mut self, places: &[PathBuf]) -> bool {
        let mut folders = Folders::new();
        places.iter().for_each(|place| add_folders(place, &mut folders));
        let has_other_names =
            std::mem::replace(&mut *lock(&self.wanted), folders.clone()) != folders;
        let outcome = self.watch(folders.into_keys());
        if let Some(problem) = outcome.as_ref().err().filter(|_| self.is_complete) {
            log::warn!(target: "plugyard", "files cannot be watched, so they are polled: {problem}");
        }
        self.is_complete = outcome.is_ok();
        has_other_names || outcome.unwrap_or(false)
    }

    /// Whether every change will be told of. If not, its owner has to poll.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Returns whether it has added a watch.
    fn watch(&mut self, folders: impl Iterator<Item = PathBuf>) -> Result<bool, String> {
        let inner = self.inner.as_mut().map_err(|error| error.to_string())?;
        let identify =
            |path: PathBuf| Some((fingerprint(&path, &path.metadata().ok()?).identity, path));
        let mut wanted =
            HashMap::<_, _>::from_iter(folders.filter_map(identify).map(|(own, path)| (path, own)));
        for (stale, _) in self.watched.extract_if(|path, own| wanted.get(path) != Some(own)) {
            // The system has usually dropped it already.
            drop(inner.unwatch(&stale));
        }
        let (mut has_added, mut problem) = (false, None);
        wanted.retain(|path, _| !self.watched.contains_key(path));
        for (path, identity) in wanted {
            match inner.watch(&path, RecursiveMode::NonRecursive) {
                Err(error) if path.exists() => problem = Some(error.to_string()),
                outcome => {
                    self.watched.extend(outcome.map(|()| (path, identity)));
                    has_added = true;
                }
            }
        }
        problem.map_or(Ok(has_added), Err)
    }
}

fn is_relevant(event: &Event, folders: &Folders) -> bool {
    // Reading a file is to wake nobody.
    if matches!(event.kind, EventKind::Access(kind) if kind != AccessKind::Close(AccessMode::Write))
    {
        return false;
    }
    let matters = |path: &PathBuf| {
        let Some((folder, name)) = path.parent().zip(path.file_name()) else { return true };
        // Windows and macOS take names in either letter case.
        let has_name =
            |names: &Vec<OsString>| names.iter().any(|own| own.eq_ignore_ascii_case(name));
        folders.contains_key(path)
            || folders.get(folder).is_none_or(|own| own.as_ref().is_none_or(has_name))
    };
    event.need_rescan() || event.paths.is_empty() || event.paths.iter().any(matters)
}

/// Notes the folders in which a change can concern `place`: itself, and those that hold it, a link on
/// the way to it, or the first part of that way that is missing.
///
/// The other folders on the way are left out, since macOS reports all that happens anywhere below one.
fn add_folders(place: &Path, folders: &mut Folders) {
    let Ok(place) = std::path::absolute(place) else { return };
    let real = real_path(&place).ok();
    let turns =
        place.ancestors().filter(|step| *step == place || step.is_symlink() || !step.exists());
    for step in turns.chain(real.as_deref()) {
        let folder = step.parent().and_then(|own| real_path(own).ok());
        // Such as `/tmp` on macOS, which is a link that never changes.
        let is_of_the_system = step != place && step.is_symlink() && step.ancestors().count() == 2;
        if let Some((folder, name)) = folder.zip(step.file_name()).filter(|_| !is_of_the_system) {
            folders
                .entry(folder)
                .or_insert(Some(Vec::new()))
                .iter_mut()
                .for_each(|names| names.push(name.into()));
        }
    }
    folders.extend(real.filter(|own| own.is_dir()).map(|own| (own, None)));
}
