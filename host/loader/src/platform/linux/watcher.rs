//! Says when something may have changed at a set of paths, with no debounce.
//!
//! It does not say what has changed: every event, an overflow or a lost watch included, means "look again".
//! It speaks inotify directly, to subscribe to finished writes only (so reading a file wakes nobody) and to
//! watch every link and folder on the way to a path (so a path can be replaced).

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io, thread};

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use plugyard_common::sync::lock;

const ITSELF: WatchFlags = WatchFlags::DELETE_SELF.union(WatchFlags::MOVE_SELF);
const NAMES: WatchFlags = WatchFlags::CREATE.union(WatchFlags::DELETE).union(WatchFlags::MOVE);
const CONTENT: WatchFlags = WatchFlags::CLOSE_WRITE.union(WatchFlags::ATTRIB);

/// As many as the kernel follows.
const MAX_LINKS: usize = 40;

/// File systems whose files can change without this kernel's knowledge, by their `statfs` type.
/// FUSE stands for sshfs, virtiofs and the shared folders of most container tools.
const SILENT: [(u32, &str); 13] = [
    (0x0000_6969, "NFS"),
    (0x0000_517b, "SMB"),
    (0xff53_4d42, "SMB"),
    (0xfe53_4d42, "SMB"),
    (0x6573_5546, "FUSE"),
    (0x0102_1997, "9P"),
    (0x00c3_6400, "Ceph"),
    (0x5346_414f, "AFS"),
    (0x6b41_4653, "AFS"),
    (0x0116_1970, "GFS2"),
    (0x7461_636f, "OCFS2"),
    (0x0bd0_0bd0, "Lustre"),
    (0x786f_4256, "VirtualBox"),
];

/// Says when something may have changed at a set of paths.
#[derive(Debug)]
pub struct Watcher {
    descriptors: io::Result<Arc<Descriptors>>,
    is_complete: bool,
}

#[derive(Debug)]
struct Descriptors {
    inotify: OwnedFd,
    stop: OwnedFd,
    watches: Mutex<HashMap<i32, Names>>,
}

/// Which of a folder's entries matter.
#[derive(Clone, Debug, PartialEq)]
enum Names {
    All,
    /// For a folder that only lies on the way, and may be as busy as `/tmp`.
    Only(HashSet<OsString>),
}

impl Names {
    fn add(&mut self, other: Self) {
        match (self, other) {
            (Self::Only(own), Self::Only(more)) => own.extend(more),
            (own, _) => *own = Self::All,
        }
    }

    fn has(&self, name: &OsStr) -> bool {
        !matches!(self, Self::Only(names) if !names.contains(name))
    }
}

impl Watcher {
    /// `on_change` is called on a thread of the watcher's.
    pub fn new(on_change: impl Fn() + Send + 'static) -> Self {
        let start = || {
            let (inotify, stop) =
                (inotify::init(CreateFlags::CLOEXEC)?, eventfd(0, EventfdFlags::CLOEXEC)?);
            let descriptors = Arc::new(Descriptors { inotify, stop, watches: Mutex::default() });
            let own = descriptors.clone();
            thread::Builder::new()
                .name("watcher".to_owned())
                .spawn(move || own.listen(on_change))?;
            Ok(descriptors)
        };
        Self { descriptors: start(), is_complete: true }
    }

    /// Watches these folders and files, and no others. They need not exist yet.
    /// Returns whether the watches have changed, so that something may have been missed.
    pub fn follow(&mut self, places: &[PathBuf]) -> bool {
        let mut points = HashMap::new();
        places.iter().for_each(|place| add_points(place, &mut points));
        let (has_changed, problem) = match &self.descriptors {
            Ok(descriptors) => descriptors.watch(points),
            Err(error) => (false, Some(error.to_string())),
        };
        let silent = places.iter().find_map(|place| Some((place, silent_file_system(place)?)));
        match (&problem, silent) {
            _ if !self.is_complete => {}
            (Some(problem), _) => log::warn!(
                target: "plugyard",
                "files cannot be watched, so they are polled: {problem}\nhelp: raise the fs.inotify limits with sysctl"
            ),
            (None, Some((place, system))) => log::info!(
                target: "plugyard",
                "{} is on {system}, which does not tell of every change, so it is polled",
                place.display()
            ),
            (None, None) => {}
        }
        self.is_complete = problem.is_none() && silent.is_none();
        has_changed
    }

    /// Whether every change will be told of. If not, its owner has to poll.
    pub fn is_complete(&self) -> bool {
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
    /// Returns whether the watches have changed, and why one could not be added.
    fn watch(&self, points: Points) -> (bool, Option<String>) {
        // The lock is held, so that no event is judged by the names of before.
        let known = &mut *lock(&self.watches);
        let (mut watches, mut has_raced, mut problem) = (HashMap::new(), false, None);
        for (path, (flags, names)) in points {
            match inotify::add_watch(&self.inotify, &path, flags | WatchFlags::MASK_ADD) {
                Ok(watch) => watches.entry(watch).or_insert_with(|| names.clone()).add(names),
                Err(Errno::NOENT | Errno::NOTDIR) => has_raced = true,
                // The folder around it tells when its permissions change.
                Err(Errno::ACCESS) => {}
                Err(error) => problem = Some(error.to_string()),
            }
        }
        for &stale in known.keys().filter(|watch| !watches.contains_key(watch)) {
            // The kernel has usually dropped it already.
            let _ = inotify::remove_watch(&self.inotify, stale);
        }
        let is_new = watches.iter().any(|(watch, names)| known.get(watch) != Some(names));
        *known = watches;
        (is_new || has_raced, problem)
    }

    fn listen(&self, on_change: impl Fn()) {
        // A mount over a folder changes what it holds, and inotify says nothing of that.
        let mounts = fs::File::open("/proc/self/mounts").ok();
        let mut buffer = vec![MaybeUninit::uninit(); 64 << 10];
        loop {
            let mut ready: Vec<_> =
                [(self.stop.as_fd(), PollFlags::IN), (self.inotify.as_fd(), PollFlags::IN)]
                    .into_iter()
                    .chain(mounts.as_ref().map(|mounts| (mounts.as_fd(), PollFlags::PRI)))
                    .map(|(descriptor, flags)| PollFd::from_borrowed_fd(descriptor, flags))
                    .collect();
            match poll(&mut ready, None) {
                Ok(_) if ready[0].revents().is_empty() => {
                    if ready[1].revents().is_empty() || self.has_relevant_event(&mut buffer) {
                        on_change();
                    }
                }
                Err(Errno::INTR) => {}
                _ => return,
            }
        }
    }

    /// Reads the events that are waiting.
    fn has_relevant_event(&self, buffer: &mut [MaybeUninit<u8>]) -> bool {
        let (mut events, mut is_relevant) = (inotify::Reader::new(&self.inotify, buffer), false);
        let watches = lock(&self.watches);
        while let Ok(event) = events.next() {
            let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
            is_relevant |=
                watches.get(&event.wd()).zip(name).is_none_or(|(own, name)| own.has(name));
            if events.is_buffer_empty() {
                break;
            }
        }
        is_relevant
    }
}

type Points = HashMap<PathBuf, (WatchFlags, Names)>;

/// Walks to `place` as the kernel would, and notes each spot where the way there could change.
///
/// A folder is watched through the one around it too, because the kernel does not tell of its own
/// removal for as long as any process is still in it.
fn add_points(place: &Path, points: &mut Points) {
    let mut add = |path: &Path, flags, names: Names| {
        let point = points.entry(path.to_owned()).or_insert_with(|| (flags, names.clone()));
        point.0 |= flags;
        point.1.add(names);
    };
    let Ok(mut rest) = std::path::absolute(place) else { return };
    let (mut here, mut links) = (PathBuf::new(), 0);
    loop {
        let mut components = rest.components();
        let Some(component) = components.next() else {
            return add(&here, ITSELF | NAMES | CONTENT, Names::All);
        };
        let (next, mut after) = (here.join(component), components.as_path().to_owned());
        if let Component::Normal(name) = component {
            add(&here, ITSELF | NAMES | WatchFlags::ATTRIB, Names::Only([name.to_owned()].into()));
        }
        match fs::symlink_metadata(&next) {
            _ if component == Component::ParentDir => drop(here.pop()),
            Ok(metadata) if metadata.is_dir() => here = next,
            Ok(metadata) if metadata.is_symlink() && links < MAX_LINKS => {
                after = fs::read_link(&next).unwrap_or_default().join(after);
                links += 1;
            }
            Ok(_) => return add(&next, ITSELF | CONTENT, Names::All),
            Err(_) => return,
        }
        rest = after;
    }
}

/// The name of the file system that `place` is on, or would be, if that is a silent one.
fn silent_file_system(place: &Path) -> Option<&'static str> {
    let system = place.ancestors().find_map(|outer| rustix::fs::statfs(outer).ok())?;
    SILENT.iter().find(|(kind, _)| *kind == system.f_type as u32).map(|(_, name)| *name)
}
