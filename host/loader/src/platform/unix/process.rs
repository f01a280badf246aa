//! Starts and ends other processes, and hears when this one is asked to end.

use std::ffi::OsStr;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{io, thread};

use plugyard_common::process::Exit;
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, waitid};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level;

pub use crate::platform::backend::system::children::end_with_parent;
use crate::platform::backend::system::children::this_program;

/// This program as a child that reads no input, that Ctrl-C does not reach, and that is to call
/// [`end_with_parent`]. It is reaped only when this is dropped, so its id is its own until then.
#[derive(Debug)]
pub struct OwnChild(Child);

impl OwnChild {
    /// A child with a `scratch` folder works there, and its standard output is thrown away.
    pub fn spawn(arguments: [&str; 2], scratch: Option<&Path>) -> io::Result<Self> {
        let mut command = this_program()?;
        scratch.map(|folder| command.current_dir(folder).stdout(Stdio::null()));
        command.args(arguments).process_group(0).spawn().map(Self)
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// Ends it at once, unless it has ended.
    pub fn kill(&self) {
        let _ = rustix::process::kill_process(Pid::from_child(&self.0), Signal::KILL);
    }
}

impl Drop for OwnChild {
    fn drop(&mut self) {
        self.kill();
        drop(self.0.wait());
    }
}

/// The program that opens a link.
pub fn default_browser() -> Command {
    Command::new(if cfg!(target_vendor = "apple") { "open" } else { "xdg-open" })
}

/// Starts a program that may outlive this one, that reads no input, and that Ctrl-C does not reach.
pub fn spawn_detached(command: &mut Command) -> io::Result<Child> {
    command.stdin(Stdio::null()).process_group(0).spawn()
}

/// Waits for the child `id` to end. Its id stays taken until its `OwnChild` is dropped.
pub fn wait_for_exit(id: u32) -> Exit {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    let wait = |pid| retry_on_intr(|| waitid(WaitId::Pid(pid), options)).ok()?;
    let Some(status) = Pid::from_raw(id as i32).and_then(wait) else { return Exit::Unknown };
    match status.terminating_signal() {
        Some(signal) => Exit::Signal(low_level::signal_name(signal).unwrap_or("a signal")),
        None => status.exit_status().map_or(Exit::Unknown, Exit::Status),
    }
}

/// The name of this machine.
pub fn machine_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Sends a notice to the service manager at `socket`, which is a path or an abstract name after `@`.
pub fn notify_manager(socket: &OsStr, notice: &str) -> io::Result<()> {
    let address = match socket.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)?
        }
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(Duration::from_secs(1)))?;
    sender.send_to_addr(notice.as_bytes(), &address).map(drop)
}

/// Whether there is a process with this id.
pub fn exists(id: u32) -> bool {
    let pid = i32::try_from(id).ok().and_then(Pid::from_raw);
    pid.is_some_and(|pid| rustix::process::test_kill_process(pid) != Err(Errno::SRCH))
}

/// Calls `shut_down` when this process is first asked to end. A second request ends it at once.
pub fn on_shutdown_request(shut_down: impl FnOnce() + Send + 'static) -> io::Result<()> {
    // `nohup` means that a closed terminal is to change nothing.
    let hangup = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hangup))?;
    let wait = move || {
        let mut signals = signals.forever();
        if signals.next().is_some() {
            shut_down();
        }
        // Not `exit`, whose handlers could wait for the very thread that is stuck.
        signals.find(|&signal| signal != SIGHUP).map(|signal| low_level::exit(128 + signal))
    };
    thread::Builder::new().name("signals".to_owned()).spawn(wait).map(drop)
}

/// Whether the process was started with this signal ignored.
fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: all zeros is a valid action, and with no new action this only reads the current one.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}

/// Leads a process group, and kills it when its input ends, as it does however this process ends.
/// A group in the background is stopped if it reads the terminal, so that ends it too.
const GUARD: &str = r#"trap 'echo "error: Cargo is asking for input; run cargo fetch first" >&2' TTIN TTOU
read -r _
kill -KILL 0"#;

/// Runs Cargo so that neither it nor anything that it starts outlives this process. `finish` is to
/// wait for it.
pub fn guarded<T>(
    command: &mut Command,
    finish: impl FnOnce(Child) -> io::Result<T>,
) -> io::Result<T> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", GUARD]).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut guard = shell.process_group(0).spawn()?;
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let outcome = command.process_group(guard.id() as i32).spawn().and_then(finish);
    // What is left after a build is meant to stay, such as the server of a compiler cache.
    guard.kill()?;
    guard.wait()?;
    outcome
}
