//! The POSIX counterparts of the operations in the Linux back end's `system`.

use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::{fs, io, process};

use plugyard_common::random;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use rustix::process::{Pid, test_kill_process};

use crate::platform::files::{ensure_private_folder, socket_folder};

/// A Rust program ignores `SIGPIPE`.
pub(crate) const SEND_FLAGS: SendFlags = SendFlags::empty();
pub(crate) const RECEIVE_FLAGS: RecvFlags = RecvFlags::empty();

/// How much a socket that is ready for writing takes without waiting, on any system.
const LOW_WATER: usize = 512;

/// POSIX cannot tell. A file that is cut short is still refused.
pub fn is_being_written(_: &Path) -> bool {
    false
}

/// POSIX cannot swap two folders in one step.
pub fn exchange(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Only `dlopen` can tell.
pub(crate) fn check_executable(_: &Path) -> io::Result<()> {
    Ok(())
}

/// There is none, so no copy is left to a later host.
pub(crate) fn boot_id() -> Option<Vec<u8>> {
    None
}

/// Listens under a new name, in a folder that only this user can enter.
pub fn listen_privately() -> io::Result<(String, UnixListener)> {
    let folder = socket_folder();
    ensure_private_folder(&folder)?;
    remove_abandoned(&folder);
    // The path of a socket has about 100 bytes at most.
    let path = folder.join(format!("{}.{:08x}.link", process::id(), random::number() as u32));
    let listener = UnixListener::bind(&path)?;
    Ok((path.into_os_string().into_string().or(Err(io::ErrorKind::InvalidFilename))?, listener))
}

/// Removes the sockets that processes have left as they ended.
fn remove_abandoned(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let owner = || {
            let name = entry.file_name().into_string().ok()?;
            Pid::from_raw(
                name.strip_suffix(".link")?.split('.').next()?.parse::<i32>().ok()?.max(0),
            )
        };
        if owner().is_some_and(|owner| test_kill_process(owner) == Err(Errno::SRCH)) {
            drop(fs::remove_file(entry.path()));
        }
    }
}

/// Connects to a name from [`listen_privately`].
pub fn connect_privately(name: &str) -> io::Result<UnixStream> {
    UnixStream::connect(name)
}

/// Such a name, as the topology shows it.
pub fn private_address(name: &str) -> String {
    format!("unix:{name}")
}

/// The next connection to a listener from [`listen_privately`].
pub fn accept(listener: &UnixListener) -> io::Result<UnixStream> {
    let (stream, _) = listener.accept()?;
    let is_listening = path_of(listener).is_some_and(|path| path.exists());
    is_listening.then_some(stream).ok_or(io::ErrorKind::InvalidInput.into())
}

/// Makes the current or the next `accept` fail with `InvalidInput`.
pub fn stop_listening(listener: &UnixListener) {
    // Only a connection wakes `accept` everywhere. It is made once the file has lost its name.
    let Some(path) = path_of(listener) else { return };
    let renamed = path.with_extension("0.link");
    drop(fs::rename(path, &renamed).and_then(|()| UnixStream::connect(&renamed)));
    drop(fs::remove_file(renamed));
}

fn path_of(listener: &UnixListener) -> Option<PathBuf> {
    listener.local_addr().ok()?.as_pathname().map(Path::to_owned)
}

/// Whether the other end of a private connection can be taken for the process `id`. Only this user
/// can reach it, so it can.
pub fn is_peer(_: &UnixStream, _id: u32) -> bool {
    true
}

/// Writes what the connection can take at once, and returns how much that was.
pub fn send_without_waiting(stream: &UnixStream, bytes: &[u8]) -> usize {
    // macOS waits for room in spite of `MSG_DONTWAIT`.
    match poll(&mut [PollFd::new(stream, PollFlags::OUT)], Some(&<_>::default())) {
        Ok(1) => {
            rustix::net::send(stream, &bytes[..bytes.len().min(LOW_WATER)], SEND_FLAGS).unwrap_or(0)
        }
        _ => 0,
    }
}

#[cfg(feature = "processes")]
pub(crate) mod children {
    use std::fs::File;
    use std::os::fd::AsFd;
    use std::process::{Command, Stdio};
    use std::{env, io, thread};

    /// A command for this program, with the pipe that [`end_with_parent`] waits on.
    pub(crate) fn this_program() -> io::Result<Command> {
        let mut command = Command::new(env::current_exe()?);
        command.stdin(Stdio::piped());
        Ok(command)
    }

    /// Ends this process when its standard input does, which is a pipe that only its parent holds.
    pub fn end_with_parent() -> io::Result<()> {
        let mut pipe = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
        let wait = move || {
            drop(io::copy(&mut pipe, &mut io::sink()));
            signal_hook::low_level::exit(1)
        };
        thread::Builder::new()
            .name("parent".to_owned())
            .spawn(wait)
            .map(drop::<thread::JoinHandle<()>>)
    }
}
