//! Connections between the processes of one machine.

use std::io::{Read, Write};
use std::os::unix::fs::FileTypeExt;
pub use std::os::unix::net::{UnixListener as Listener, UnixStream as Stream};
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;
use std::{fs, io};

use plugyard_common::sync::lock;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::net::RecvFlags;
use rustix::process::umask;

pub use crate::platform::backend::system::{
    accept, connect_privately, is_peer, listen_privately, private_address, send_without_waiting,
    stop_listening,
};

/// Listens at `path`, for this user alone. For that moment, so is any file that another thread makes.
pub fn listen_at(path: &Path) -> io::Result<Listener> {
    // Two threads at once would leave the process with this mask for good.
    static MASK: Mutex<()> = Mutex::new(());
    let _turn = lock(&MASK);
    let usual = umask(Mode::from_raw_mode(0o077));
    let listener = Listener::bind(path);
    umask(usual);
    listener.inspect(|_| _ = rustix::fs::chmod(path, Mode::from_raw_mode(0o600)))
}

/// Connects to a path from [`listen_at`].
pub fn connect_at(path: &Path) -> io::Result<Stream> {
    Stream::connect(path)
}

/// Whether the file is one that [`listen_at`] makes.
pub fn is_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|own| own.file_type().is_socket())
}

/// Two ends of one connection.
pub fn pair() -> io::Result<(Stream, Stream)> {
    Stream::pair()
}

/// Whether the other end of a private connection can be taken for this process's parent.
pub fn is_parent(stream: &Stream) -> bool {
    is_peer(stream, std::os::unix::process::parent_id())
}

/// Waits until there is something to read, for at most `timeout`.
pub fn is_readable(stream: &Stream, timeout: Duration) -> io::Result<bool> {
    let (mut ready, timeout) = ([PollFd::new(stream, PollFlags::IN)], timeout.try_into().ok());
    Ok(rustix::io::retry_on_intr(|| poll(&mut ready, timeout.as_ref()))? > 0)
}

/// Whether the peer has closed the connection. One that has only stopped writing has not.
pub fn has_hung_up(stream: &Stream) -> bool {
    // macOS tells of nothing unless it is asked for something.
    let mut ready = [PollFd::new(stream, PollFlags::OUT)];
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
pub struct Poller {
    alarm: Stream,
    trigger: Stream,
}

impl Poller {
    /// Takes two descriptors.
    pub fn new() -> io::Result<Self> {
        let (alarm, trigger) = Stream::pair()?;
        alarm.set_nonblocking(true).and(trigger.set_nonblocking(true))?;
        Ok(Self { alarm, trigger })
    }

    /// Ends the current wait, or else the next.
    pub fn interrupt(&self) {
        drop((&self.trigger).write(&[0]));
    }

    /// Waits for at most `timeout`, and tells `on_readable` the position of each stream that has
    /// something to read. Returns `false` if the time has run out.
    pub fn wait<'a>(
        &'a self,
        streams: impl Iterator<Item = &'a Stream>,
        timeout: Duration,
        mut on_readable: impl FnMut(usize),
    ) -> bool {
        let all = streams.chain([&self.alarm]);
        let mut all = Vec::from_iter(all.map(|own| PollFd::new(own, PollFlags::IN)));
        let count = poll(&mut all, timeout.try_into().ok().as_ref()).unwrap_or(0);
        if all.pop().is_some_and(|own| !own.revents().is_empty()) {
            drop((&self.alarm).read(&mut [0; 256]));
        }
        (0..all.len()).filter(|&at| !all[at].revents().is_empty()).for_each(&mut on_readable);
        count > 0
    }
}
