//! Starts and ends other processes, and hears when this one is asked to end.

use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};
use std::{env, io, ptr, thread};

use plugyard_common::process::Exit;
use plugyard_common::sync::lock;
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, SetConsoleCtrlHandler};
use windows_sys::Win32::System::Diagnostics::Debug::{SEM_NOGPFAULTERRORBOX, SetErrorMode};
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE,
    JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK, JOBOBJECT_EXTENDED_LIMIT_INFORMATION,
    JobObjectExtendedLimitInformation, SetInformationJobObject,
};
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, GetCurrentProcess, GetExitCodeProcess, INFINITE,
    PROCESS_QUERY_LIMITED_INFORMATION, PROCESS_SYNCHRONIZE, TerminateProcess, WaitForSingleObject,
};

use super::{check, crash, open_process, own};

/// The statuses that a Unix shell gives for a kill and for Ctrl-C.
const KILLED: u32 = 137;
const INTERRUPTED: u32 = 130;

/// The program that opens a link.
pub fn default_browser() -> Command {
    // Unlike `cmd /c start`, it takes nothing in the link for a command.
    let mut command = Command::new("rundll32");
    command.arg("url.dll,FileProtocolHandler");
    command
}

/// A command for this program, whose file cannot be overwritten while it runs.
pub fn this_program() -> io::Result<Command> {
    env::current_exe().map(Command::new)
}

/// Starts a program that may outlive this one, that reads no input, and that Ctrl-C does not reach.
pub fn spawn_detached(command: &mut Command) -> io::Result<Child> {
    command.stdin(Stdio::null()).creation_flags(CREATE_NEW_PROCESS_GROUP).spawn()
}

/// The same for a child that the system kills when this process ends, and that calls [`end_with_parent`].
pub fn spawn_child(command: &mut Command) -> io::Result<Child> {
    static CHILDREN: OnceLock<Job> = OnceLock::new();
    let job = match CHILDREN.get() {
        Some(job) => job,
        // What a plugin starts is its own affair, as in the host's process.
        None => {
            let job = Job::new(
                JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK,
            )?;
            CHILDREN.get_or_init(|| job)
        }
    };
    job.spawn(command)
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

/// Waits for the child `id` to end. Its id stays taken until its `Child` is dropped.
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

/// Ends a child at once, unless it has ended.
pub fn kill(child: &Child) {
    // SAFETY: the handle is open.
    unsafe { TerminateProcess(child.as_raw_handle(), KILLED) };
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
    let outcome = job.spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped())).and_then(finish);
    // What is left after a build is meant to stay, such as the server of a compiler cache.
    job.set_limits(0)?;
    outcome
}

/// A group of processes.
struct Job(OwnedHandle);

impl Job {
    fn new(limits: u32) -> io::Result<Self> {
        // SAFETY: the handle is new.
        let job = Self(unsafe { own(CreateJobObjectW(ptr::null(), ptr::null())) }?);
        job.set_limits(limits).map(|()| job)
    }

    fn set_limits(&self, flags: u32) -> io::Result<()> {
        let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
        limits.BasicLimitInformation.LimitFlags = flags;
        let (kind, size) = (JobObjectExtendedLimitInformation, size_of_val(&limits) as u32);
        // SAFETY: the handle is open, and the limits are of that kind and size.
        check(unsafe {
            SetInformationJobObject(self.0.as_raw_handle(), kind, (&raw const limits).cast(), size)
        })
    }

    fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        let child = spawn_detached(command)?;
        // SAFETY: both handles are open.
        let outcome = check(unsafe {
            AssignProcessToJobObject(self.0.as_raw_handle(), child.as_raw_handle())
        });
        match outcome {
            // One that has already ended cannot join.
            Err(error) if exists(child.id()) => {
                kill(&child);
                Err(error)
            }
            _ => Ok(child),
        }
    }
}
