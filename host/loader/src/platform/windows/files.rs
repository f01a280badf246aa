//! The file operations that the host needs and that `std` does not offer on every platform.

use std::fs::{self, File, Metadata};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{env, io};

use plugyard_common::catalog::Fingerprint;
use tempfile::TempDir;
use windows_sys::Win32::Foundation::{ERROR_LOCK_VIOLATION, ERROR_SHARING_VIOLATION};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_BASIC_INFO, FILE_FLAG_BACKUP_SEMANTICS, FILE_READ_ATTRIBUTES,
    FILE_SHARE_DELETE, FILE_SHARE_READ, FileBasicInfo, GetFileInformationByHandle,
    GetFileInformationByHandleEx, LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx,
};
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::{check, security};
use crate::platform::Lock;

/// Windows counts time in units of 100 ns since 1601. This is 1970.
const UNIX_EPOCH: i64 = 116_444_736_000_000_000;

/// What tells whether a file has changed.
pub fn fingerprint(path: &Path, metadata: &Metadata) -> Fingerprint {
    // A copy keeps the time of the last write, so that is only the second choice.
    let written = || metadata.modified().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok();
    let (identity, changed) = identify(path).unwrap_or_default();
    Fingerprint {
        identity,
        size: metadata.len(),
        changed: changed.or_else(written).unwrap_or_default(),
    }
}

/// The numbers of the volume and of the file, and when it was last changed in any way.
fn identify(path: &Path) -> io::Result<((u64, u64), Option<Duration>)> {
    let mut options = File::options();
    let file = options
        .access_mode(FILE_READ_ATTRIBUTES)
        .custom_flags(FILE_FLAG_BACKUP_SEMANTICS)
        .open(path)?;
    let (mut own, mut times) = (BY_HANDLE_FILE_INFORMATION::default(), FILE_BASIC_INFO::default());
    let (handle, size) = (file.as_raw_handle(), size_of_val(&times) as u32);
    // SAFETY: the handle is open, and each place is of the type that is asked for.
    unsafe {
        check(GetFileInformationByHandle(handle, &raw mut own))?;
        check(GetFileInformationByHandleEx(handle, FileBasicInfo, (&raw mut times).cast(), size))?;
    }
    let index = u64::from(own.nFileIndexHigh) << 32 | u64::from(own.nFileIndexLow);
    let changed = u64::try_from(times.ChangeTime.saturating_sub(UNIX_EPOCH)).ok();
    Ok((
        (own.dwVolumeSerialNumber.into(), index),
        changed.map(|own| Duration::from_nanos(own) * 100),
    ))
}

/// Whether any process has the file open for writing.
pub fn is_being_written(path: &Path) -> bool {
    let opened =
        File::options().read(true).share_mode(FILE_SHARE_READ | FILE_SHARE_DELETE).open(path);
    opened.is_err_and(|error| error.raw_os_error() == Some(ERROR_SHARING_VIOLATION as i32))
}

/// The absolute path with no links in it, in the letter case that it has on disk. It begins with a
/// drive where it can, as the paths that Cargo prints do.
pub fn real_path(path: &Path) -> io::Result<PathBuf> {
    dunce::canonicalize(path)
}

/// Makes the file `note` stand for `target`. It is not a link, since those take a privilege.
pub fn write_path(note: &Path, target: &Path) -> io::Result<()> {
    fs::write(note, target.to_str().ok_or(io::ErrorKind::InvalidFilename)?)
}

/// What a file from [`write_path`] stands for.
pub fn read_path(note: &Path) -> io::Result<PathBuf> {
    fs::read_to_string(note).map(PathBuf::from)
}

/// Locks a folder against this user's other processes, until the result is dropped.
///
/// Windows locks only the bytes of files. So each folder has one byte of a common file, by its path.
pub fn lock_folder(folder: &Path, lock: Lock) -> io::Result<File> {
    let (path, place) = (real_path(folder)?, socket_folder());
    ensure_private_folder(&place)?;
    let file =
        File::options().write(true).create(true).truncate(false).open(place.join("locks"))?;
    let hash = blake3::hash(path.as_os_str().as_encoded_bytes());
    let [low, high] = [0, 1].map(|at| u32::from_le_bytes(hash.as_bytes().as_chunks().0[at]));
    let mut position = OVERLAPPED::default();
    (position.Anonymous.Anonymous.Offset, position.Anonymous.Anonymous.OffsetHigh) =
        (low, high >> 2);
    let flags = match lock {
        Lock::Shared => 0,
        Lock::Exclusive => LOCKFILE_EXCLUSIVE_LOCK,
        Lock::ExclusiveIfFree => LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY,
    };
    // SAFETY: the handle is open and synchronous, so the position is not used after the call.
    match check(unsafe { LockFileEx(file.as_raw_handle(), flags, 0, 1, 0, &raw mut position) }) {
        Err(error) if error.raw_os_error() == Some(ERROR_LOCK_VIOLATION as i32) => {
            Err(io::ErrorKind::WouldBlock.into())
        }
        outcome => outcome.map(|()| file),
    }
}

/// NTFS keeps a journal of names, so there is nothing to do.
pub fn sync_folder(_: &Path) -> io::Result<()> {
    Ok(())
}

/// Windows cannot swap two folders in one step.
pub fn exchange(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// The path whose `as_encoded_bytes` these are.
pub fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}

/// Where programs keep what they remember for this user.
pub fn state_folder() -> Option<PathBuf> {
    let given = env::var_os("LOCALAPPDATA").map(PathBuf::from).filter(|path| path.is_absolute());
    given.or_else(|| Some(env::home_dir()?.join(r"AppData\Local")))
}

/// Where this user's hosts keep their control sockets.
pub fn socket_folder() -> PathBuf {
    state_folder().unwrap_or_else(env::temp_dir).join("plugyard-hosts")
}

/// Makes a folder that only this user can enter. Fails if another user has one in its place.
pub fn ensure_private_folder(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    if is_own_folder(folder) || is_empty(folder) {
        security::restrict(folder)
    } else {
        Err(io::Error::other("it is not this user's alone"))
    }
}

pub(crate) fn is_own_folder(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|own| own.is_dir()) && security::is_own(path)
}

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none())
}

pub(crate) fn private_temporary_folder(place: &Path, prefix: &str) -> io::Result<TempDir> {
    let folder = tempfile::Builder::new().prefix(prefix).tempdir_in(place)?;
    security::restrict(folder.path())?;
    // Until then, others may have been able to put a DLL there.
    is_empty(folder.path())
        .then_some(folder)
        .ok_or_else(|| io::Error::other("another user writes there"))
}

/// For a file in a private folder, whose rights it inherits.
pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    File::create_new(path)
}

/// Best first.
pub(crate) fn places_for_copies() -> Vec<PathBuf> {
    [env::temp_dir()].into_iter().chain(state_folder()).collect()
}

/// No folder forbids that.
pub(crate) fn check_executable(_: &Path) -> io::Result<()> {
    Ok(())
}

/// There is none, so no copy is left to a later host. A folder with a loaded DLL could not be moved.
pub(crate) fn boot_id() -> Option<Vec<u8>> {
    None
}

/// Windows cannot watch a single file, so other names of it are of no use.
pub(crate) fn has_other_names(_: &Metadata) -> bool {
    false
}

/// The rights of a folder are not looked at.
pub(crate) fn warning_if_shared(_: &Path) -> Option<String> {
    None
}
