//! Decides when a project needs to be built again.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, bounded, select};
use plugyard_loader::platform::Watcher;

use super::cargo::Progress;
use super::sources::Snapshot;
use super::{Build, Project};

/// Editors save in several steps, and a formatter or `git` writes many files.
const SETTLE: Duration = Duration::from_millis(10);

/// How often sources are read while they cannot be watched.
const POLLING: Duration = Duration::from_secs(1);

/// A file's time comes from a clock that may be this far behind.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// Builds a project again whenever that could give another result.
pub struct Follower {
    /// The project.
    pub project: Project,
    /// The files as the latest build has seen them.
    seen: Snapshot,
    /// The files that changed while the build scripts of the latest build ran.
    written_by_scripts: BTreeSet<PathBuf>,
    watcher: Option<(Watcher, Receiver<()>)>,
}

impl Follower {
    /// Makes the first build.
    pub fn start(mut project: Project) -> (Self, Build) {
        let before = Moment::of(&project);
        project.discover();
        let (seen, written_by_scripts, watcher) = Default::default();
        let mut follower = Self { project, seen, written_by_scripts, watcher };
        let build = follower.build(before, Progress::Shown);
        (follower, build)
    }

    /// Waits until something has changed that could change a build. Returns `false` if `stop`
    /// disconnects first.
    pub fn wait_for_change(&mut self, stop: &Receiver<()>) -> bool {
        loop {
            let now = snapshot(&self.project);
            let (watcher, changes) = self.watcher.get_or_insert_with(|| {
                let (changed, changes) = bounded(1);
                (Watcher::new(move || changed.try_send(()).unwrap_or_default()), changes)
            });
            if watcher.follow(&now.places) {
                continue;
            }
            if now.trouble.is_none() && now.changes_since(&self.seen).next().is_some() {
                self.wait_for_cargo_clean(&now);
                return true;
            }
            let is_watched = watcher.is_complete() && now.trouble.is_none();
            select! {
                recv(stop) -> _ => return false,
                recv(changes) -> _ => {}
                default(if is_watched { Duration::MAX } else { POLLING }) => {}
            }
            let first = Instant::now();
            while changes.recv_timeout(SETTLE).is_ok() && first.elapsed() < POLLING {}
        }
    }

    /// A build that began while `cargo clean` is at work would make both fail.
    fn wait_for_cargo_clean(&self, now: &Snapshot) {
        let is_gone =
            |path: &Path| self.seen.files.contains_key(path) && !now.files.contains_key(path);
        if self.project.library_files().any(is_gone) {
            let outputs = self.project.inputs().outputs;
            let count = || outputs.iter().map(|folder| count_entries(folder)).sum::<usize>();
            let mut earlier = usize::MAX;
            while std::mem::replace(&mut earlier, count()) > earlier {
                thread::sleep(POLLING / 4);
            }
        }
    }

    /// Builds what has changed.
    pub fn rebuild(&mut self) -> Build {
        let is_for_cargo =
            |path: &PathBuf| path.extension().is_none_or(|extension| extension == "toml");
        let before = Moment::of(&self.project);
        if !self.project.found.unreadable.is_empty()
            || before.files.changes_since(&self.seen).any(is_for_cargo)
        {
            self.project.discover();
        }
        self.build(before, Progress::Hidden)
    }

    /// Whatever changes during a build is left unseen, so that it starts another. The exception is a
    /// file that changes while build scripts run, twice in a row: that is a script's own output.
    fn build(&mut self, before: Moment, progress: Progress) -> Build {
        let Moment { time: began, files: before } = before;
        let build = self.project.build(progress);
        let (after, libraries) =
            (snapshot(&self.project), BTreeSet::from_iter(self.project.library_files()));
        let earlier_writes = std::mem::take(&mut self.written_by_scripts);
        self.seen = after.clone();
        for path in after.changes_since(&before).filter(|path| !libraries.contains(path.as_path()))
        {
            let changed = after.files.get(path).map(|own| own.changed_at());
            let is_newly_listed = !before.files.contains_key(path) && changed < Some(began);
            let is_no_longer_listed = changed.is_none() && path.exists();
            if changed.is_some() && changed <= build.scripts_ended && !is_newly_listed {
                self.written_by_scripts.insert(path.clone());
                if earlier_writes.contains(path) {
                    continue;
                }
            }
            if !is_newly_listed && !is_no_longer_listed {
                self.seen.files.remove(path);
                self.seen.files.extend(before.files.get(path).map(|&own| (path.clone(), own)));
            }
        }
        build
    }
}

/// The files as they were at one time.
struct Moment {
    time: SystemTime,
    files: Snapshot,
}

impl Moment {
    fn of(project: &Project) -> Self {
        Self { time: SystemTime::now() - CLOCK_TICK, files: snapshot(project) }
    }
}

/// With the libraries, which somebody else may remove or replace.
fn snapshot(project: &Project) -> Snapshot {
    let mut snapshot = project.inputs().snapshot();
    for library in project.library_files() {
        snapshot.places.push(library.to_owned());
        snapshot.add(library.to_owned());
    }
    snapshot
}

fn count_entries(folder: &Path) -> usize {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let is_folder = |entry: &std::fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_dir());
    entries.map(|entry| 1 + if is_folder(&entry) { count_entries(&entry.path()) } else { 0 }).sum()
}
