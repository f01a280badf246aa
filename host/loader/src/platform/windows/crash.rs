//! Names the feature that crashed the process, and marks a build that did so on start.
//!
//! Windows runs no handler for an abort, so that goes unnamed.

use std::cell::RefCell;
use std::fs::File;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::os::windows::io::{AsRawHandle, FromRawHandle};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use windows_sys::Win32::Foundation as status;
use windows_sys::Win32::System::Diagnostics::Debug::{
    AddVectoredExceptionHandler, EXCEPTION_CONTINUE_SEARCH, EXCEPTION_POINTERS,
    SetUnhandledExceptionFilter,
};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, TerminateProcess};

use crate::activity::{self, Label};

static INSTALLED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The file to create if this thread crashes.
    static MARKER: RefCell<Option<PathBuf>> = const { RefCell::new(None) };
}

/// Takes over the unhandled exceptions of the whole process. They still end it.
pub fn install() {
    INSTALLED.store(true, Ordering::Relaxed);
    // SAFETY: the functions live for as long as the process.
    unsafe {
        SetUnhandledExceptionFilter(Some(on_unhandled));
        AddVectoredExceptionHandler(1, Some(on_any));
    }
}

/// Runs `body`. If this thread crashes in it, the file `marker` is created.
pub fn marking<T>(marker: Option<&Path>, body: impl FnOnce() -> T) -> T {
    struct Restore(Option<PathBuf>);
    impl Drop for Restore {
        fn drop(&mut self) {
            MARKER.set(self.0.take());
        }
    }

    let _restore = Restore(MARKER.replace(marker.map(Path::to_owned)));
    body()
}

/// What an exception is called, if it is one that ends processes.
pub(super) fn name_of(code: i32) -> Option<&'static str> {
    Some(match code {
        status::STATUS_ACCESS_VIOLATION => "an access violation",
        status::STATUS_STACK_OVERFLOW => "a stack overflow",
        status::STATUS_STACK_BUFFER_OVERRUN => "an abort",
        status::STATUS_ILLEGAL_INSTRUCTION => "an illegal instruction",
        status::STATUS_INTEGER_DIVIDE_BY_ZERO => "a division by zero",
        status::STATUS_HEAP_CORRUPTION => "a corrupted heap",
        status::STATUS_BREAKPOINT => "a breakpoint",
        _ => return None,
    })
}

/// Names the feature that is ending the process, if one is.
pub(super) fn report_exit() {
    if let Some(Label { feature, action }) =
        activity::current().filter(|_| INSTALLED.load(Ordering::Relaxed))
    {
        let help = "`cx.shutdown()` stops the host in order";
        write_line(&format!("error: the feature {feature} called `exit` in {action}; {help}\n"));
    }
}

unsafe extern "system" fn on_unhandled(exception: *const EXCEPTION_POINTERS) -> i32 {
    // SAFETY: the system passes a record.
    report(unsafe { (*(*exception).ExceptionRecord).ExceptionCode });
    // A debugger or a crash dump may be next.
    EXCEPTION_CONTINUE_SEARCH
}

/// After an overflow there may be too little stack left for the system to search for a handler.
unsafe extern "system" fn on_any(exception: *mut EXCEPTION_POINTERS) -> i32 {
    // SAFETY: the system passes a record.
    let code = unsafe { (*(*exception).ExceptionRecord).ExceptionCode };
    if code == status::STATUS_STACK_OVERFLOW && report(code) {
        // SAFETY: it has no conditions.
        unsafe { TerminateProcess(GetCurrentProcess(), code.cast_unsigned()) };
    }
    EXCEPTION_CONTINUE_SEARCH
}

/// Returns whether this thread is in a feature's code.
fn report(code: i32) -> bool {
    let Some(Label { feature, action }) = activity::current() else { return false };
    let create =
        |marker: &RefCell<Option<PathBuf>>| File::create(marker.try_borrow().ok()?.as_ref()?).ok();
    let end = MARKER
        .try_with(create)
        .ok()
        .flatten()
        .map_or("\n", |_| "; the next start skips this build\n");
    let name = name_of(code).unwrap_or("an exception");
    write_line(
        &["error: the feature ", feature, " crashed the process (", name, ") in ", action, end]
            .concat(),
    );
    true
}

/// Takes no lock, since this thread may hold that of `stderr`.
fn write_line(line: &str) {
    // SAFETY: the handle is only borrowed. If there is none, the write fails.
    let mut stderr =
        ManuallyDrop::new(unsafe { File::from_raw_handle(std::io::stderr().as_raw_handle()) });
    drop(stderr.write_all(line.as_bytes()));
    crate::platform::stderr::flush_by(|mark| drop(stderr.write_all(mark)));
}
