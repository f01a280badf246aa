//! Private copies of libraries, in a folder that belongs to one host.

use std::collections::HashMap;
use std::env::consts::DLL_SUFFIX;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use plugyard_common::AsProblem;
use plugyard_common::catalog::{Digest, Fingerprint, LoadError};
use plugyard_common::sync::lock;
use plugyard_common::text::file_name;
use tempfile::TempDir;

use crate::copy_cache::{self, CachedCopy, CopyCache, Index};
use crate::error::{FileError, Refusal};
use crate::platform::Lock;
use crate::platform::files::{self, is_own_folder};
use crate::private_copy::PrivateCopy;

const PREFIX: &str = "plugyard-copies-";

#[derive(Debug)]
pub(crate) struct Copies {
    /// Where the folder may go, best first, and the folder once it is there.
    places: Vec<(PathBuf, Mutex<Option<Folder>>)>,
    made: AtomicU64,
    cache: Option<CopyCache>,
    /// What the cache held, until it is asked for.
    cached: Mutex<HashMap<Fingerprint, PrivateCopy>>,
}

/// Locked for as long as its host lives, which is how later hosts know to leave it alone.
#[derive(Debug)]
struct Folder {
    path: TempDir,
    _lock: File,
}

impl Copies {
    pub(crate) fn new(place: Option<PathBuf>) -> Self {
        let places = place.map_or_else(files::places_for_copies, |place| vec![place]);
        let places = places.into_iter().map(|place| (place, None.into())).collect();
        Self { places, made: 0.into(), cache: None, cached: Mutex::default() }
    }

    /// Takes over the copies that an earlier process has made of the libraries in `origin`.
    pub(crate) fn open_cache(&mut self, origin: &Path) {
        self.cache = CopyCache::of(origin);
        let Some(cache) = &self.cache else { return };
        let Some((place, own)) = self.places.iter_mut().find(|(place, _)| cache.is_in(place))
        else {
            return;
        };
        let mut index = None;
        let folder = Folder::create(place, |folder| index = cache.take(place, folder).ok());
        let Some((folder, index)) = folder.ok().zip(index) else { return };
        self.made = index.made.into();
        for CachedCopy { name, original, digest, may_print } in index.copies {
            let (path, digest) = (folder.path.path().join(name), digest.parse().ok());
            let copy = PrivateCopy::new(path, Some(original).zip(digest));
            may_print.inspect(|&known| _ = copy.may_print.set(known));
            lock(&self.cached).insert(original, copy);
        }
        *own = Some(folder).into();
    }

    pub(crate) fn cached_digest(&self, original: Fingerprint) -> Option<Digest> {
        Some(lock(&self.cached).get(&original)?.original?.1)
    }

    pub(crate) fn take_cached(&self, original: Fingerprint) -> Option<PrivateCopy> {
        lock(&self.cached).remove(&original)
    }

    pub(crate) fn drop_cached(&mut self) {
        lock(&self.cached).clear();
    }

    pub(crate) fn has_cache(&self) -> bool {
        self.cache.is_some()
    }

    /// Leaves these copies to the next process, as far as they are fit for that.
    pub(crate) fn save_to_cache(&mut self, copies: impl Iterator<Item = PrivateCopy>) {
        let folder = self
            .places
            .iter()
            .find_map(|(_, own)| Some(lock(own).as_ref()?.path.path().to_owned()));
        let Some((cache, folder)) = self.cache.as_ref().zip(folder.as_deref()) else { return };
        let entry = |copy: PrivateCopy| {
            let (original, digest) =
                copy.original.filter(|_| copy.path().parent() == Some(folder))?;
            let (name, may_print) =
                (file_name(copy.path()).into_owned(), copy.may_print.get().copied());
            // From here on it goes with its folder.
            std::mem::forget(copy);
            Some(CachedCopy { name, original, digest: digest.to_string(), may_print })
        };
        let index =
            Index { made: *self.made.get_mut(), copies: copies.filter_map(entry).collect() };
        if !index.copies.is_empty() {
            // If it cannot be put there, the folder is removed like any other.
            drop(cache.put(folder, &index));
        }
    }

    pub(crate) fn make(&self, original: &Path, id: &str) -> Result<PrivateCopy, LoadError> {
        let number = self.made.fetch_add(1, Ordering::Relaxed) + 1;
        let name = format!("{}-{number}{DLL_SUFFIX}", &id[..id.floor_char_boundary(64)]);
        let mut tried = Vec::new();
        for (place, folder) in &self.places {
            let mut source = File::open(original)
                .map_err(|error| LoadError::Refused(FileError::from(&error).to_problem()))?;
            match copy_into(place, folder, &name, &mut source) {
                Ok(copy) => return Ok(copy),
                Err(error) => tried.push(format!("{}: {error}", place.display())),
            }
        }
        Err(Refusal::NoPlaceForCopy { tried }.into())
    }
}

fn copy_into(
    place: &Path,
    folder: &Mutex<Option<Folder>>,
    name: &str,
    source: &mut File,
) -> io::Result<PrivateCopy> {
    let path = {
        let folder = &mut *lock(folder);
        // A cleaner of temporary files may have taken the folder away.
        let existing = folder.take().filter(Folder::exists);
        folder
            .insert(existing.map_or_else(|| Folder::create(place, |_| ()), Ok)?)
            .path
            .path()
            .join(name)
    };
    let mut target = files::create_private(&path)?;
    let copy = PrivateCopy::new(path, None);
    io::copy(source, &mut target)?;
    Ok(copy)
}

impl Folder {
    /// `fill` may put another folder in the place of the new one.
    fn create(place: &Path, mut fill: impl FnMut(&Path)) -> io::Result<Self> {
        fs::create_dir_all(place)?;
        files::check_executable(place)?;
        remove_abandoned(place);
        loop {
            let path = files::private_temporary_folder(place, PREFIX)?;
            fill(path.path());
            // Another host may mistake the folder for an abandoned one in the moment before it is locked.
            let lock = match files::lock_folder(path.path(), Lock::Exclusive) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened?,
            };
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

/// Removes what killed hosts have left, and stale caches.
fn remove_abandoned(place: &Path) {
    for entry in fs::read_dir(place).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if (name.as_encoded_bytes().starts_with(PREFIX.as_bytes())
            || copy_cache::is_stale(&name, &entry.path()))
            && is_own_folder(&entry.path())
            && let Ok(_lock) = files::lock_folder(&entry.path(), Lock::ExclusiveIfFree)
        {
            drop(fs::remove_dir_all(entry.path()));
        }
    }
}
