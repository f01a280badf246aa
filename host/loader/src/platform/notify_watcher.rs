//! Says when something may have changed at a set of paths, through the crate `notify`.
//!
//! It does not say what has changed: every event, an error included, means "look again".

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use notify::event::{AccessKind, AccessMode};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher as _};
use plugyard_common::sync::lock;

use crate::platform::files::{fingerprint, real_path};

/// Windows cannot rename a folder while one inside it is watched. So there, one watch covers all below it.
const IS_RECURSIVE: bool = cfg!(windows);

/// How many links are followed on the way to one place.
const MAX_LINKS: usize = 40;

/// Says when something may have changed at a set of paths.
#[derive(Debug)]
pub struct Watcher {
    inner: notify::Result<RecommendedWatcher>,
    wanted: Arc<Mutex<Folders>>,
    watched: HashMap<PathBuf, Watch>,
    /// Whether a watch may have ended with an error, so that all are to be made again.
    has_failed: Arc<AtomicBool>,
    is_complete: bool,
}

#[derive(Debug, PartialEq)]
struct Watch {
    /// That of the folder, since another may take its name.
    identity: (u64, u64),
    mode: RecursiveMode,
}

/// The names that matter in a folder. `None` stands for all.
type Names = Option<Vec<OsString>>;
type Folders = HashMap<PathBuf, Names>;

impl Watcher {
    /// `on_change` is called on a thread of the watcher's.
    pub fn new(on_change: impl Fn() + Send + 'static) -> Self {
        let wanted = Arc::<Mutex<Folders>>::default();
        let has_failed = Arc::<AtomicBool>::default();
        let (folders, failure) = (wanted.clone(), has_failed.clone());
        let inner = notify::recommended_watcher(move |event: notify::Result<Event>| {
            failure.fetch_or(event.is_err(), Ordering::AcqRel);
            if event.ok().is_none_or(|event| is_relevant(&event, &lock(&folders))) {
                on_change();
            }
        });
        Self { inner, wanted, watched: HashMap::new(), has_failed, is_complete: true }
    }

    /// Watches these folders and files, and no others. They need not exist yet.
    /// Returns whether the watches have changed, so that something may have been missed.
    pub fn follow(&mut self, places: &[PathBuf]) -> bool {
        let mut folders = Folders::new();
        places.iter().for_each(|place| add_folders(place, &mut folders));
        let has_other_names =
            std::mem::replace(&mut *lock(&self.wanted), folders.clone()) != folders;
        let is_covered = |path: &Path| {
            IS_RECURSIVE && path.ancestors().skip(1).any(|own| folders.get(own) == Some(&None))
        };
        let outcome = self.watch(folders.iter().filter(|(path, _)| !is_covered(path)));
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
    fn watch<'a>(
        &mut self,
        folders: impl Iterator<Item = (&'a PathBuf, &'a Names)>,
    ) -> Result<bool, String> {
        let inner = self.inner.as_mut().map_err(|error| error.to_string())?;
        let describe = |(path, names): (&PathBuf, &Names)| {
            let identity = fingerprint(path, &path.metadata().ok()?).identity;
            let is_recursive = IS_RECURSIVE && names.is_none();
            let mode =
                if is_recursive { RecursiveMode::Recursive } else { RecursiveMode::NonRecursive };
            Some((path.clone(), Watch { identity, mode }))
        };
        let mut wanted = HashMap::<_, _>::from_iter(folders.filter_map(describe));
        let has_failed = self.has_failed.swap(false, Ordering::AcqRel);
        for (stale, _) in
            self.watched.extract_if(|path, own| has_failed || wanted.get(path) != Some(own))
        {
            // The system has usually dropped it already.
            drop(inner.unwatch(&stale));
        }
        wanted.retain(|path, _| !self.watched.contains_key(path));
        let (mut has_added, mut problem) = (false, None);
        for (path, watch) in wanted {
            match inner.watch(&path, watch.mode) {
                Err(error) if path.exists() => problem = Some(error.to_string()),
                outcome => {
                    self.watched.extend(outcome.map(|()| (path, watch)));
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
            || folders.get(folder).is_some_and(|own| own.as_ref().is_none_or(has_name))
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
    real.iter().for_each(|real| add_name(real, folders));
    folders.extend(real.filter(|own| own.is_dir()).map(|own| (own, None)));
    let mut open = vec![place];
    for _ in 0..MAX_LINKS {
        let Some(path) = open.pop() else { return };
        add_name(&path, folders);
        for step in path.ancestors() {
            // Such as `/tmp` on macOS, which is a link that never changes.
            let is_of_the_system = step.ancestors().count() == 2;
            if let Some(target) = step.read_link().ok().filter(|_| !is_of_the_system) {
                add_name(step, folders);
                open.push(step.with_file_name(target));
            } else if !step.exists() {
                // What is left of the way may be removed and made again too.
                step.ancestors().take(2).for_each(|own| add_name(own, folders));
            }
        }
    }
}

/// Notes that the name of `path` matters in the folder that holds it.
fn add_name(path: &Path, folders: &mut Folders) {
    if let Some((folder, name)) =
        path.parent().and_then(|own| real_path(own).ok()).zip(path.file_name())
    {
        folders
            .entry(folder)
            .or_insert(Some(Vec::new()))
            .iter_mut()
            .for_each(|names| names.push(name.into()));
    }
}
