//! The operations for which Linux has better calls than POSIX does.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::{fs, io, process};

use plugyard_common::random;
use rustix::fs::{CWD, RenameFlags, StatVfsMountFlags, renameat_with};
use rustix::net::{RecvFlags, SendFlags, Shutdown};

pub use super::writers::is_being_written;

pub(crate) const SEND_FLAGS: SendFlags = SendFlags::NOSIGNAL;
pub(crate) const RECEIVE_FLAGS: RecvFlags = RecvFlags::CMSG_CLOEXEC;

/// Swaps two folders in one step.
pub fn exchange(a: &Path, b: &Path) -> io::Result<()> {
    Ok(renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE)?)
}

/// Fails if no library can be loaded from `place`.
pub(crate) fn check_executable(place: &Path) -> io::Result<()> {
    match rustix::fs::statvfs(place)?.f_flag.contains(StatVfsMountFlags::NOEXEC) {
        true => Err(io::Error::other("it is mounted noexec")),
        false => Ok(()),
    }
}

/// Something that changes whenever the machine restarts.
pub(crate) fn boot_id() -> Option<Vec<u8>> {
    fs::read("/proc/sys/kernel/random/boot_id").ok()
}

/// Listens under a new name that leaves no file behind. Anyone can connect, so check each peer.
pub fn listen_privately() -> io::Result<(String, UnixListener)> {
    let name = format!("plugyard-{}-{:016x}", process::id(), random::number());
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    Ok((name, listener))
}

/// Connects to a name from [`listen_privately`].
pub fn connect_privately(name: &str) -> io::Result<UnixStream> {
    UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)
}

/// Such a name, as the topology shows it.
pub fn private_address(name: &str) -> String {
    format!("unix:@{name}")
}

/// The next connection to a listener from [`listen_privately`].
pub fn accept(listener: &UnixListener) -> io::Result<UnixStream> {
    Ok(listener.accept()?.0)
}

/// Makes `accept` fail with `InvalidInput` from now on, in every thread.
pub fn stop_listening(listener: &UnixListener) {
    let _ = rustix::net::shutdown(listener, Shutdown::Both);
}

/// Whether the other end of a private connection can be taken for the process `id`.
pub fn is_peer(stream: &UnixStream, id: u32) -> bool {
    rustix::net::sockopt::socket_peercred(stream).is_ok_and(|own| own.pid.as_raw_pid() as u32 == id)
}

/// Writes what the connection can take at once, and returns how much that was.
pub fn send_without_waiting(stream: &UnixStream, bytes: &[u8]) -> usize {
    rustix::net::send(stream, bytes, SendFlags::DONTWAIT | SEND_FLAGS).unwrap_or(0)
}

#[cfg(feature = "processes")]
pub(crate) mod children {
    use std::io;
    use std::os::unix::process::CommandExt;
    use std::process::{Command, Stdio};

    use rustix::process::{Signal, set_parent_process_death_signal};

    /// A command for this very build of this program, even after its file has been upgraded.
    pub(crate) fn this_program() -> io::Result<Command> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("plugyard").stdin(Stdio::null());
        Ok(command)
    }

    /// Asks the system to kill this process when the thread that started it ends.
    pub fn end_with_parent() -> io::Result<()> {
        Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
    }
}
