//! Starts and ends other processes, and hears when this one is asked to end.

use std::os::windows::io::AsRawHandle;
use std::os::windows::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, thread};

use plugyard_common::process::Exit;
use plugyard_common::sync::lock;
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, SetConsoleCtrlHandler};
use windows_sys::Win32::System::Diagnostics::Debug::{SEM_NOGPFAULTERRORBOX, SetErrorMode};
use windows_sys::Win32::System::JobObjects::JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE;
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, GetCurrentProcess, GetExitCodeProcess, INFINITE,
    PROCESS_QUERY_LIMITED_INFORMATION, PROCESS_SYNCHRONIZE, TerminateProcess, WaitForSingleObject,
};

pub use super::child::OwnChild;
use super::job::Job;
use super::{check, crash, open_process};

/// The status that a Unix shell gives for Ctrl-C.
const INTERRUPTED: u32 = 130;

/// The program that opens a link.
pub fn default_browser() -> Command {
    // Unlike `cmd /c start`, it takes nothing in the link for a command.
    let mut command = Command::new("rundll32");
    command.arg("url.dll,FileProtocolHandler");
    command
}

/// Starts a program that may outlive this one, that reads no input, and that Ctrl-C does not reach.
pub fn spawn_detached(command: &mut Command) -> io::Result<Child> {
    command.stdin(Stdio::null()).creation_flags(CREATE_NEW_PROCESS_GROUP).spawn()
}

/// Leaves it to the parent to end this process: Ctrl-Break does not, and a crash opens no window.
pub fn end_with_parent() -> io::Result<()> {
    extern "system" fn ignore(event: u32) -> i32 {
        wait_if_final(event)
    }
    // SAFETY: the handler lives for as long as the process.
    unsafe {
        SetErrorMode(SEM_NOGPFAULTERRORBOX);
        check(SetConsoleCtrlHandler(Some(ignore), 1))
    }
}

/// Waits for the child `id` to end. Its id stays taken until its `OwnChild` is dropped.
pub fn wait_for_exit(id: u32) -> Exit {
    let Ok(process) = open_process(id, PROCESS_SYNCHRONIZE | PROCESS_QUERY_LIMITED_INFORMATION)
    else {
        return Exit::Unknown;
    };
    let mut code = 0;
    // SAFETY: the handle is open.
    let has_code = unsafe {
        WaitForSingleObject(process.as_raw_handle(), INFINITE);
        GetExitCodeProcess(process.as_raw_handle(), &raw mut code) != 0
    };
    let code = code.cast_signed();
    if has_code {
        crash::name_of(code).map_or(Exit::Status(code), Exit::Signal)
    } else {
        Exit::Unknown
    }
}

/// The name of this machine.
pub fn machine_name() -> String {
    std::env::var("COMPUTERNAME").unwrap_or_default()
}

/// There is no service manager that takes notices.
pub fn notify_manager(_: &std::ffi::OsStr, _: &str) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Whether there is a process with this id.
pub fn exists(id: u32) -> bool {
    super::process_exists(id)
}

/// Calls `shut_down` when this process is first asked to end. A second request ends it at once.
pub fn on_shutdown_request(shut_down: impl FnOnce() + Send + 'static) -> io::Result<()> {
    static SHUT_DOWN: Mutex<Vec<Box<dyn FnOnce() + Send>>> = Mutex::new(Vec::new());
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);

    /// The system calls this on a thread of its own.
    extern "system" fn handle(event: u32) -> i32 {
        let waiting = std::mem::take(&mut *lock(&SHUT_DOWN));
        if waiting.is_empty() && is_key(event) {
            // SAFETY: it has no conditions. `exit` could wait for the very thread that is stuck.
            unsafe { TerminateProcess(GetCurrentProcess(), INTERRUPTED) };
        }
        waiting.into_iter().for_each(|shut_down| shut_down());
        wait_if_final(event)
    }

    lock(&SHUT_DOWN).push(Box::new(shut_down));
    if IS_INSTALLED.swap(true, Ordering::Relaxed) {
        return Ok(());
    }
    // SAFETY: the handler lives for as long as the process.
    check(unsafe { SetConsoleCtrlHandler(Some(handle), 1) })
}

fn is_key(event: u32) -> bool {
    [CTRL_C_EVENT, CTRL_BREAK_EVENT].contains(&event)
}

/// When its window is closed, the system ends a process as soon as the handler returns, and otherwise
/// after five seconds. Returns that the event is handled.
fn wait_if_final(event: u32) -> i32 {
    if !is_key(event) {
        loop {
            thread::park();
        }
    }
    1
}

/// Runs Cargo so that neither it nor anything that it starts outlives this process. `finish` is to
/// wait for it.
pub fn guarded<T>(
    command: &mut Command,
    finish: impl FnOnce(Child) -> io::Result<T>,
) -> io::Result<T> {
    let job = Job::new(JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE)?;
    let mut cargo = spawn_detached(command.stdout(Stdio::piped()).stderr(Stdio::piped()))?;
    // One that has already ended cannot join.
    if let Err(error) = job.add(&cargo)
        && cargo.try_wait()?.is_none()
    {
        return cargo.kill().and(Err(error));
    }
    let outcome = finish(cargo);
    // What is left after a build is meant to stay, such as the server of a compiler cache.
    job.set_limits(0)?;
    outcome
}
