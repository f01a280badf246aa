//! Tells whether somebody is still writing a file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Linux's `F_SETSIG`, which `libc` does not name for glibc.
const SET_SIGNAL: libc::c_int = 10;

/// Whether any process has the file open for writing.
///
/// A linker or a parallel download sizes a file first and fills it later, so the headers of an
/// unfinished library can be in order. The kernel refuses a read lease exactly while there is a
/// writer. Where it grants none at all, as on another user's file, the answer is no.
pub fn is_being_written(path: &Path) -> bool {
    // The path may lead to a pipe by now, which a plain open would wait on.
    let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let Ok(file) = opened else { return false };
    let control = |command, argument: libc::c_int| {
        // SAFETY: the descriptor is open, and these commands take an integer.
        unsafe { libc::fcntl(file.as_raw_fd(), command, argument) == 0 }
    };
    // A writer that comes while we hold the lease signals us. Unlike SIGIO, SIGURG is harmless.
    if !control(SET_SIGNAL, libc::SIGURG) {
        return false;
    }
    if control(libc::F_SETLEASE, libc::F_RDLCK) {
        control(libc::F_SETLEASE, libc::F_UNLCK);
        return false;
    }
    // NFS and SMB also refuse a lease whenever the server has not delegated the file.
    const REMOTE: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];
    io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
        && rustix::fs::fstatfs(&file).is_ok_and(|system| !REMOTE.contains(&(system.f_type as u32)))
}
