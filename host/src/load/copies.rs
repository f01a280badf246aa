//! Private copies of libraries, in a folder that belongs to one host.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, io};

use rustix::fs::StatVfsMountFlags;
use tempfile::TempDir;

use super::shelf::{self, Index, Shelf, Shelved};
use crate::catalog::{Digest, Fingerprint};
use crate::text::{file_name, list};

const PREFIX: &str = "plugyard-copies-";

#[derive(Debug)]
pub(super) struct Copies {
    /// Where the folder may go, best first, and the folder once it is there.
    places: Vec<(PathBuf, Option<Folder>)>,
    made: u64,
    shelf: Option<Shelf>,
    /// What the shelf held, until it is asked for.
    inherited: HashMap<Fingerprint, PrivateCopy>,
}

/// Locked for as long as its host lives, which is how later hosts know to leave it alone.
#[derive(Debug)]
struct Folder {
    path: TempDir,
    _lock: File,
}

/// Deleted when dropped.
#[derive(Debug)]
pub(super) struct PrivateCopy {
    path: PathBuf,
    /// The folder that was made for this copy alone, if it needed one.
    nest: Option<PathBuf>,
    /// What it is a copy of, if that is sure enough for a later host to go by.
    pub(super) original: Option<(Fingerprint, Digest)>,
}

impl Copies {
    pub(super) fn new(place: Option<PathBuf>) -> Self {
        let usual = || {
            let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
            let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache")));
            [Some(env::temp_dir()), cache, Some("/dev/shm".into())].into_iter().flatten().collect()
        };
        let places: Vec<_> = place.map_or_else(usual, |place| vec![place]);
        let places = places.into_iter().map(|place| (place, None)).collect();
        Self { places, made: 0, shelf: None, inherited: HashMap::new() }
    }

    /// Takes over the copies that an earlier process has made of the libraries in `origin`.
    pub(super) fn inherit(&mut self, origin: &Path) {
        self.shelf = Shelf::of(origin);
        let Some(shelf) = &self.shelf else { return };
        let Some((place, own)) = self.places.iter_mut().find(|(place, _)| shelf.is_in(place))
        else {
            return;
        };
        let mut index = None;
        let folder = Folder::create(place, |folder| index = shelf.take(place, folder).ok());
        let Some((folder, index)) = folder.ok().zip(index) else { return };
        self.made = index.made;
        for Shelved { name, original, digest } in index.copies {
            let (path, digest) = (folder.path.path().join(name), digest.parse().ok());
            let copy = PrivateCopy { path, nest: None, original: Some(original).zip(digest) };
            self.inherited.insert(original, copy);
        }
        *own = Some(folder);
    }

    pub(super) fn inherited_digest(&self, original: Fingerprint) -> Option<Digest> {
        Some(self.inherited.get(&original)?.original?.1)
    }

    pub(super) fn take_inherited(&mut self, original: Fingerprint) -> Option<PrivateCopy> {
        self.inherited.remove(&original)
    }

    pub(super) fn drop_inherited(&mut self) {
        self.inherited.clear();
    }

    pub(super) fn has_shelf(&self) -> bool {
        self.shelf.is_some()
    }

    /// Leaves these copies to the next process, as far as they are fit for that.
    pub(super) fn bequeath(&mut self, copies: impl Iterator<Item = PrivateCopy>) {
        let folder = self.places.iter().find_map(|(_, folder)| Some(folder.as_ref()?.path.path()));
        let Some((shelf, folder)) = self.shelf.as_ref().zip(folder) else { return };
        let shelve = |copy: PrivateCopy| {
            let (original, digest) =
                copy.original.filter(|_| copy.path.parent() == Some(folder))?;
            let name = file_name(&copy.path).into_owned();
            // From here on it goes with its folder.
            std::mem::forget(copy);
            Some(Shelved { name, original, digest: digest.to_string() })
        };
        let index = Index { made: self.made, copies: copies.filter_map(shelve).collect() };
        if !index.copies.is_empty() {
            // If it cannot be put there, the folder is removed like any other.
            drop(shelf.put(folder, &index));
        }
    }

    pub(super) fn make(&mut self, original: &Path, id: &str) -> Result<PrivateCopy, String> {
        self.made += 1;
        let name = format!("{}-{}.so", &id[..id.floor_char_boundary(64)], self.made);
        let mut problems = Vec::new();
        for (place, folder) in &mut self.places {
            let mut source =
                File::open(original).map_err(|error| format!("it cannot be read: {error}"))?;
            match copy_into(place, folder, &name, &mut source) {
                Ok(copy) => return Ok(copy),
                Err(error) => problems.push(format!("{}: {error}", place.display())),
            }
        }
        Err(format!(
            "there is no place for its private copy: {}\n\
             help: name a folder with `--copies DIR`, or with `copies` in plugyard.toml",
            list(problems)
        ))
    }
}

fn copy_into(
    place: &Path,
    folder: &mut Option<Folder>,
    name: &str,
    source: &mut File,
) -> io::Result<PrivateCopy> {
    // A cleaner of temporary files may have taken the folder away.
    let folder = match folder.take().filter(Folder::exists) {
        Some(existing) => folder.insert(existing),
        None => folder.insert(Folder::create(place, |_| ())?),
    };
    let path = folder.path.path().join(name);
    let mut target = File::options().write(true).create_new(true).mode(0o700).open(&path)?;
    let copy = PrivateCopy { path, nest: None, original: None };
    io::copy(source, &mut target)?;
    Ok(copy)
}

impl Folder {
    /// `fill` may put another folder in the place of the new one.
    fn create(place: &Path, mut fill: impl FnMut(&Path)) -> io::Result<Self> {
        fs::create_dir_all(place)?;
        if rustix::fs::statvfs(place)?.f_flag.contains(StatVfsMountFlags::NOEXEC) {
            return Err(io::Error::other("it is mounted noexec"));
        }
        remove_abandoned(place);
        loop {
            let mut builder = tempfile::Builder::new();
            let path = builder
                .prefix(PREFIX)
                .permissions(Permissions::from_mode(0o700))
                .tempdir_in(place)?;
            fill(path.path());
            // Another host may take the folder for abandoned in the moment before it is locked.
            let lock = match File::open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened?,
            };
            lock.lock()?;
            let folder = Self { path, _lock: lock };
            if folder.exists() {
                return Ok(folder);
            }
        }
    }

    /// Whether the path still leads to a folder of ours, and not to one that took its name.
    fn exists(&self) -> bool {
        is_own_folder(self.path.path())
    }
}

pub(super) fn is_own_folder(path: &Path) -> bool {
    let user = rustix::process::geteuid().as_raw();
    fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir() && metadata.uid() == user)
}

/// Removes what killed hosts have left, and stale shelves.
fn remove_abandoned(place: &Path) {
    for entry in fs::read_dir(place).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if (name.as_encoded_bytes().starts_with(PREFIX.as_bytes())
            || shelf::is_stale(&name, &entry.path()))
            && is_own_folder(&entry.path())
            && let Ok(folder) = File::open(entry.path())
            && folder.try_lock().is_ok()
        {
            drop(fs::remove_dir_all(entry.path()));
        }
    }
}

impl PrivateCopy {
    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Moves the copy into a tree of its own, to where `folder` would be if that tree were `/`.
    /// Returns the root of the tree.
    pub(super) fn nest(&mut self, folder: &Path) -> io::Result<PathBuf> {
        let root = self.nest.insert(self.path.with_extension("tree")).clone();
        let inner = root.join(folder.strip_prefix("/").unwrap_or(folder));
        fs::create_dir_all(&inner)?;
        let moved = inner.join(self.path.file_name().unwrap_or_default());
        fs::rename(&self.path, &moved)?;
        self.path = moved;
        Ok(root)
    }
}

impl Drop for PrivateCopy {
    fn drop(&mut self) {
        // What cannot be removed now goes with the host's folder.
        drop(fs::remove_file(&self.path));
        drop(self.nest.as_ref().map(fs::remove_dir_all));
    }
}
