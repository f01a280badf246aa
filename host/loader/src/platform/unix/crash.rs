//! Names the feature that crashed the process, and marks a build that did so on start.

use std::cell::Cell;
use std::ffi::{CString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::activity::{self, Label};
use crate::platform::stderr::flush_by;

const SIGNALS: [(c_int, &str); 6] = [
    (libc::SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGABRT, "SIGABRT"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGTRAP, "SIGTRAP"),
];

static INSTALLED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The file to create if this thread crashes, or null.
    static MARKER: Cell<*const c_char> = const { Cell::new(ptr::null()) };
}

/// Takes over the fatal signals of the whole process. They still end it.
pub fn install() {
    INSTALLED.store(true, Ordering::Relaxed);
    // SAFETY: the function lives for as long as the process.
    unsafe { libc::atexit(report_exit) };
    for (signal, _) in SIGNALS {
        // SAFETY: all zeros is a valid action, and the handler is async-signal-safe.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = report as *const () as usize;
            action.sa_flags = libc::SA_ONSTACK | libc::SA_RESETHAND | libc::SA_NODEFER;
            libc::sigaction(signal, &action, ptr::null_mut());
        }
    }
}

/// Whether [`install`] has been called.
pub fn is_installed() -> bool {
    INSTALLED.load(Ordering::Relaxed)
}

/// Runs `body`. If this thread crashes in it, the file `marker` is created.
pub fn marking<T>(marker: Option<&Path>, body: impl FnOnce() -> T) -> T {
    struct Restore(*const c_char);
    impl Drop for Restore {
        fn drop(&mut self) {
            MARKER.set(self.0);
        }
    }

    let marker = marker.and_then(|path| CString::new(path.as_os_str().as_bytes()).ok());
    let _restore =
        Restore(MARKER.replace(marker.as_ref().map_or(ptr::null(), |path| path.as_ptr())));
    body()
}

/// Writes one line, and keeps any other thread from writing another after it.
fn write_last_line<const N: usize>(parts: [&str; N]) {
    let parts = parts
        .map(|part| libc::iovec { iov_base: part.as_ptr().cast_mut().cast(), iov_len: part.len() });
    // SAFETY: all of these are async-signal-safe, and each part is valid for its length.
    unsafe {
        let stderr = libc::dup(libc::STDERR_FILENO).max(libc::STDERR_FILENO);
        libc::dup2(libc::open(c"/dev/null".as_ptr(), libc::O_WRONLY), libc::STDERR_FILENO);
        libc::writev(stderr, parts.as_ptr(), N as c_int);
        flush(stderr);
    }
}

/// If standard error is captured, its last lines have yet to be passed on.
fn flush(stderr: c_int) {
    // SAFETY: `write` is async-signal-safe, and the mark is valid for its length.
    flush_by(|mark| _ = unsafe { libc::write(stderr, mark.as_ptr().cast(), mark.len()) });
}

extern "C" fn report_exit() {
    if let Some(Label { feature, action }) = activity::current() {
        let help = "; `cx.shutdown()` stops the host in order\n";
        write_last_line(["error: the feature ", feature, " called `exit` in ", action, help]);
    } else {
        flush(libc::STDERR_FILENO);
    }
}

extern "C" fn report(signal: c_int) {
    if let Some(Label { feature, action }) = activity::current() {
        let name = SIGNALS.iter().find(|(known, _)| *known == signal).map_or("", |(_, name)| name);
        let marker = MARKER.get();
        // SAFETY: `open` is async-signal-safe, and `marking` keeps the path alive while it is set.
        let create = || unsafe { libc::open(marker, libc::O_CREAT | libc::O_WRONLY, 0o600) };
        let end = if !marker.is_null() && create() >= 0 {
            "; the next start skips this build\n"
        } else {
            "\n"
        };
        write_last_line([
            "error: the feature ",
            feature,
            " crashed the process (",
            name,
            ") in ",
            action,
            end,
        ]);
    } else {
        flush(libc::STDERR_FILENO);
    }
    // SAFETY: both are async-signal-safe. With the default action, this does not return.
    unsafe {
        // macOS ignores `SA_RESETHAND` for two of the signals.
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}
