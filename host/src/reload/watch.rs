//! Says when something may have changed at a set of paths, with no polling and no debounce.
//!
//! It never says what: every event, an overflow or a lost watch included, means "look again".
//! It speaks inotify directly, to subscribe to finished writes only (so reading a file wakes
//! nobody) and to watch every link and folder on the way to a path (so a path can be replaced).

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::{fs, io, thread};

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

const ITSELF: WatchFlags = WatchFlags::DELETE_SELF.union(WatchFlags::MOVE_SELF);
const NAMES: WatchFlags = WatchFlags::CREATE.union(WatchFlags::DELETE).union(WatchFlags::MOVE);
const CONTENT: WatchFlags = WatchFlags::CLOSE_WRITE.union(WatchFlags::ATTRIB);

/// As many as the kernel follows.
const MAX_LINKS: usize = 40;

#[derive(Debug)]
pub(crate) struct Watcher {
    descriptors: io::Result<Arc<Descriptors>>,
    watches: HashSet<i32>,
    is_complete: bool,
}

#[derive(Debug)]
struct Descriptors {
    inotify: OwnedFd,
    stop: OwnedFd,
}

impl Watcher {
    /// `on_change` is called on a thread of the watcher's.
    pub(crate) fn new(on_change: impl Fn() + Send + 'static) -> Self {
        let start = || {
            let (inotify, stop) =
                (inotify::init(CreateFlags::CLOEXEC)?, eventfd(0, EventfdFlags::CLOEXEC)?);
            let descriptors = Arc::new(Descriptors { inotify, stop });
            let own = descriptors.clone();
            thread::Builder::new()
                .name("watcher".to_owned())
                .spawn(move || own.listen(on_change))?;
            Ok(descriptors)
        };
        Self { descriptors: start(), watches: HashSet::new(), is_complete: true }
    }

    /// Watches these folders and files, and no others. They need not exist yet.
    /// Returns whether anything is watched that was not before.
    pub(crate) fn follow(&mut self, places: &[PathBuf]) -> bool {
        let mut points = HashMap::new();
        places.iter().for_each(|place| add_points(place, &mut points));
        let mut watches = HashSet::new();
        let mut problem = self.descriptors.as_ref().err().map(ToString::to_string);
        if let Ok(descriptors) = &self.descriptors {
            for (path, flags) in points {
                match inotify::add_watch(&descriptors.inotify, &path, flags | WatchFlags::MASK_ADD)
                {
                    Ok(watch) => drop(watches.insert(watch)),
                    // What has just gone has caused an event, and what we may not read is not ours.
                    Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS) => {}
                    Err(error) => problem = Some(error.to_string()),
                }
            }
            for &stale in self.watches.difference(&watches) {
                // The kernel has usually dropped it already.
                let _ = inotify::remove_watch(&descriptors.inotify, stale);
            }
        }
        if let Some(problem) = problem.as_ref().filter(|_| self.is_complete) {
            log::warn!(
                target: "plugyard",
                "files cannot be watched, so they are polled: {problem}\nhelp: raise the fs.inotify limits with sysctl"
            );
        }
        self.is_complete = problem.is_none();
        let before = std::mem::replace(&mut self.watches, watches);
        !self.watches.is_subset(&before)
    }

    /// Whether every change will be told of. If not, its owner has to poll.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_complete
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Ok(descriptors) = &self.descriptors {
            let _ = rustix::io::write(&descriptors.stop, &1u64.to_ne_bytes());
        }
    }
}

impl Descriptors {
    fn listen(&self, on_change: impl Fn()) {
        let mut events = vec![0; 64 << 10];
        loop {
            let mut ready = [&self.inotify, &self.stop]
                .map(|descriptor| PollFd::new(descriptor, PollFlags::IN));
            match poll(&mut ready, None) {
                Ok(_) if ready[1].revents().is_empty() => {
                    let _ = rustix::io::read(&self.inotify, &mut events[..]);
                    on_change();
                }
                Err(Errno::INTR) => {}
                _ => return,
            }
        }
    }
}

/// Walks to `place` as the kernel would, and notes each spot where the way there could change.
fn add_points(place: &Path, points: &mut HashMap<PathBuf, WatchFlags>) {
    let mut add = |path: &Path, flags| *points.entry(path.to_owned()).or_insert(flags) |= flags;
    let Ok(mut rest) = std::path::absolute(place) else { return };
    let (mut here, mut links) = (PathBuf::new(), 0);
    loop {
        let mut components = rest.components();
        let Some(component) = components.next() else { return add(&here, NAMES | CONTENT) };
        let (next, mut after) = (here.join(component), components.as_path().to_owned());
        match fs::symlink_metadata(&next) {
            _ if component == Component::ParentDir => drop(here.pop()),
            Ok(metadata) if metadata.is_dir() => {
                add(&next, ITSELF);
                here = next;
            }
            Ok(metadata) if metadata.is_symlink() && links < MAX_LINKS => {
                add(&here, NAMES);
                after = fs::read_link(&next).unwrap_or_default().join(after);
                links += 1;
            }
            Ok(_) => return add(&next, ITSELF | CONTENT),
            Err(_) => return add(&here, NAMES),
        }
        rest = after;
    }
}
