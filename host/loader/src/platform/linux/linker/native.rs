//! The native libraries that a plugin links.

use std::ffi::OsStr;
use std::path::Path;

use libloading::os::unix::{Library, RTLD_LAZY};

/// Whether it is a part of the C runtime, whose ways to call a plugin back have stand-ins.
pub(super) fn is_of_the_runtime(name: &str) -> bool {
    let parts =
        ["ld-linux-", "libc.", "libdl.", "libgcc_s.", "libm.", "libpthread.", "librt.", "libutil."];
    parts.iter().any(|part| name.starts_with(part))
}

/// Keeps a loaded plugin's native library for good: nothing watches what it leaves behind.
pub(super) fn keep_mapped(name: &str) {
    drop(reopen(name.as_ref(), libc::RTLD_NODELETE));
}

pub(super) fn is_mapped(path: &Path) -> bool {
    reopen(path.as_os_str(), 0).is_some()
}

fn reopen(name: &OsStr, flags: libc::c_int) -> Option<Library> {
    // SAFETY: with `RTLD_NOLOAD` nothing is loaded, so no constructor runs.
    unsafe { Library::open(Some(name), RTLD_LAZY | libc::RTLD_NOLOAD | flags) }.ok()
}
