//! Windows.

#[cfg(feature = "processes")]
mod child;
pub mod crash;
pub mod descriptors;
pub mod files;
pub mod ipc;
#[cfg(feature = "processes")]
mod job;
pub(crate) mod linker;
#[cfg(feature = "processes")]
pub mod process;
mod security;
#[path = "../notify_watcher.rs"]
mod watcher;

use std::io;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;

pub use watcher::Watcher;
use windows_sys::Win32::Foundation::{HANDLE, WAIT_TIMEOUT};
use windows_sys::Win32::System::Threading::{
    OpenProcess, PROCESS_SYNCHRONIZE, WaitForSingleObject,
};

/// The outcome of a function that returns 0 when it fails.
fn check(result: i32) -> io::Result<()> {
    if result == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The outcome of a function that returns a handle, or null when it fails.
///
/// # Safety
/// Nothing else owns the handle.
unsafe fn own(handle: HANDLE) -> io::Result<OwnedHandle> {
    check((!handle.is_null()).into())?;
    // SAFETY: the caller's promise.
    Ok(unsafe { OwnedHandle::from_raw_handle(handle) })
}

fn open_process(id: u32, rights: u32) -> io::Result<OwnedHandle> {
    // SAFETY: any id may be asked for, and the handle is new.
    unsafe { own(OpenProcess(rights, 0, id)) }
}

/// Whether this process or thread has yet to end.
fn is_running(handle: &OwnedHandle) -> bool {
    // SAFETY: the handle is open.
    unsafe { WaitForSingleObject(handle.as_raw_handle(), 0) == WAIT_TIMEOUT }
}

/// Whether there is a process with this id.
fn process_exists(id: u32) -> bool {
    match open_process(id, PROCESS_SYNCHRONIZE) {
        Ok(process) => is_running(&process),
        Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
    }
}

/// A path as the system takes it. Its canonical form may be longer than 260 characters.
fn wide(path: &Path) -> Vec<u16> {
    let path = dunce::canonicalize(path).unwrap_or(path.to_owned());
    path.as_os_str().encode_wide().chain([0]).collect()
}
