//! The file operations that the host needs and that `std` does not offer on every platform.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, io};

use plugyard_common::catalog::Fingerprint;
use rustix::process::geteuid;
use tempfile::TempDir;

use crate::platform::Lock;
pub(crate) use crate::platform::backend::system::{boot_id, check_executable};
pub use crate::platform::backend::system::{exchange, is_being_written};

/// What tells whether a file has changed.
pub fn fingerprint(_: &Path, metadata: &Metadata) -> Fingerprint {
    let changed = Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
    Fingerprint { identity: (metadata.dev(), metadata.ino()), size: metadata.size(), changed }
}

/// The absolute path with no links in it.
pub fn real_path(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize()
}

/// Makes the file `note` stand for `target`.
pub fn write_path(note: &Path, target: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(target, note)
}

/// What a file from [`write_path`] stands for.
pub fn read_path(note: &Path) -> io::Result<PathBuf> {
    fs::read_link(note)
}

/// Locks a folder against other processes, until the result is dropped.
pub fn lock_folder(folder: &Path, lock: Lock) -> io::Result<File> {
    let file = File::open(folder)?;
    match lock {
        Lock::Shared => file.lock_shared(),
        Lock::Exclusive => file.lock(),
        Lock::ExclusiveIfFree => file.try_lock().map_err(Into::into),
    }?;
    Ok(file)
}

/// Flushes the entries of a folder to the disk.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// The path whose `as_encoded_bytes` these are.
pub fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

/// Where programs keep what they remember for this user.
pub fn state_folder() -> Option<PathBuf> {
    let given = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    given.or_else(|| Some(env::home_dir()?.join(".local/state")))
}

/// Where this user's hosts keep their control sockets.
pub fn socket_folder() -> PathBuf {
    let own = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|folder| folder.is_dir());
    own.unwrap_or_else(|| "/tmp".into()).join(format!("plugyard-{}", geteuid().as_raw()))
}

/// Makes a folder that only this user can enter. Fails if there is another kind in its place.
pub fn ensure_private_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let is_private = is_own_folder(folder) && fs::symlink_metadata(folder)?.mode() & 0o077 == 0;
    is_private.then_some(()).ok_or_else(|| io::Error::other("it is not this user's alone"))
}

pub(crate) fn is_own_folder(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|own| own.is_dir() && own.uid() == geteuid().as_raw())
}

pub(crate) fn private_temporary_folder(place: &Path, prefix: &str) -> io::Result<TempDir> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(prefix).permissions(Permissions::from_mode(0o700)).tempdir_in(place)
}

pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o700).open(path)
}

/// Best first.
pub(crate) fn places_for_copies() -> Vec<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache")));
    [Some(env::temp_dir()), cache, Some("/dev/shm".into())].into_iter().flatten().collect()
}

pub(crate) fn has_other_names(metadata: &Metadata) -> bool {
    metadata.nlink() > 1
}

pub(crate) fn warning_if_shared(folder: &Path) -> Option<String> {
    let (metadata, shown) = (fs::metadata(folder).ok()?, folder.display());
    // Many systems give each user a group of their own, with the same number.
    let has_shared_group = metadata.mode() & 0o020 != 0 && metadata.gid() != metadata.uid();
    (metadata.mode() & 0o002 != 0 || has_shared_group).then(|| {
        format!(
            "other users can write to {shown}, and whoever writes there runs code in this host\n\
             help: chmod go-w {shown}"
        )
    })
}
