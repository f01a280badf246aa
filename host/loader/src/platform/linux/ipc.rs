//! Connections between the processes of one machine.

use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::SocketAddr;
pub use std::os::unix::net::{UnixListener as Listener, UnixStream as Stream};
use std::path::Path;
use std::time::Duration;
use std::{fs, io, process};

use plugyard_common::random;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown};
use rustix::process::umask;

/// Listens under a new name that leaves no file behind. Anyone can connect, so check each peer.
pub fn listen_privately() -> io::Result<(String, Listener)> {
    let name = format!("plugyard-{}-{:016x}", process::id(), random::number());
    let listener = Listener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    Ok((name, listener))
}

/// Connects to a name from [`listen_privately`].
pub fn connect_privately(name: &str) -> io::Result<Stream> {
    Stream::connect_addr(&SocketAddr::from_abstract_name(name)?)
}

/// Such a name, as the topology shows it.
pub fn private_address(name: &str) -> String {
    format!("unix:@{name}")
}

/// Listens at `path`, for this user alone. It changes the umask for a moment, so call it at start.
pub fn listen_at(path: &Path) -> io::Result<Listener> {
    let usual = umask(Mode::from_raw_mode(0o177));
    let listener = Listener::bind(path);
    umask(usual);
    listener
}

/// Connects to a path from [`listen_at`].
pub fn connect_at(path: &Path) -> io::Result<Stream> {
    Stream::connect(path)
}

/// Whether the file is one that [`listen_at`] makes.
pub fn is_socket(metadata: &fs::Metadata) -> bool {
    metadata.file_type().is_socket()
}

/// Two ends of one connection.
pub fn pair() -> io::Result<(Stream, Stream)> {
    Stream::pair()
}

/// The id of the process at the other end.
pub fn peer_id(stream: &Stream) -> io::Result<u32> {
    Ok(rustix::net::sockopt::socket_peercred(stream)?.pid.as_raw_pid() as u32)
}

/// Makes `accept` fail with `InvalidInput` from now on, in every thread.
pub fn stop_listening(listener: &Listener) {
    let _ = rustix::net::shutdown(listener, Shutdown::Both);
}

/// Writes what the connection can take at once, and returns how much that was.
pub fn send_without_waiting(stream: &Stream, bytes: &[u8]) -> usize {
    rustix::net::send(stream, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).unwrap_or(0)
}

/// Waits until there is something to read, for at most `timeout`.
pub fn is_readable(stream: &Stream, timeout: Duration) -> io::Result<bool> {
    let (mut ready, timeout) = ([PollFd::new(stream, PollFlags::IN)], timeout.try_into().ok());
    Ok(rustix::io::retry_on_intr(|| poll(&mut ready, timeout.as_ref()))? > 0)
}

/// Whether the peer has closed the connection. One that has only stopped writing has not.
pub fn has_hung_up(stream: &Stream) -> bool {
    let mut ready = [PollFd::new(stream, PollFlags::empty())];
    poll(&mut ready, Some(&<_>::default())).is_ok() && ready[0].revents().contains(PollFlags::HUP)
}

/// Appends what has arrived, without waiting. Returns how much that was, which at the end is 0, or
/// `None` if there is nothing yet.
pub fn receive_without_waiting(stream: &Stream, buffer: &mut Vec<u8>) -> io::Result<Option<usize>> {
    match rustix::net::recv(stream, rustix::buffer::spare_capacity(buffer), RecvFlags::DONTWAIT) {
        Ok((len, _)) => Ok(Some(len)),
        Err(Errno::AGAIN | Errno::INTR) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Lets one thread wait for several connections, and any other interrupt that.
#[derive(Debug)]
pub struct Poller(OwnedFd);

impl Poller {
    /// Takes a descriptor.
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    /// Ends the current wait, or else the next.
    pub fn interrupt(&self) {
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    /// Waits for at most `timeout`, and tells `on_readable` the position of each stream that has
    /// something to read. Returns `false` if the time has run out.
    pub fn wait<'a>(
        &'a self,
        streams: impl Iterator<Item = &'a Stream>,
        timeout: Duration,
        mut on_readable: impl FnMut(usize),
    ) -> bool {
        let all = streams.map(AsFd::as_fd).chain([self.0.as_fd()]);
        let mut all = Vec::from_iter(all.map(|own| PollFd::from_borrowed_fd(own, PollFlags::IN)));
        let count = poll(&mut all, timeout.try_into().ok().as_ref()).unwrap_or(0);
        if all.pop().is_some_and(|own| !own.revents().is_empty()) {
            let _ = rustix::io::read(&self.0, &mut [0; 8]);
        }
        (0..all.len()).filter(|&at| !all[at].revents().is_empty()).for_each(&mut on_readable);
        count > 0
    }
}
