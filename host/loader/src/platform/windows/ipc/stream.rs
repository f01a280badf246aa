//! A TCP connection that behaves as a Unix socket does.
//!
//! Windows has no single call that does not wait, a socket is unusable after a timeout, and a shutdown
//! wakes no reader. So the socket never waits, and all waiting is done here.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use plugyard_common::sync::lock;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::RecvFlags;
use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_send_buffer_size};

/// About as much as a Unix socket holds. More would hide a peer that reads nothing.
const BUFFER: usize = 128 << 10;

/// The most that is written at once. Windows takes any amount if it has room for one byte.
const MAX_WRITE: usize = 64 << 10;

/// One end of a connection.
#[derive(Debug)]
pub struct Stream {
    shared: Arc<Shared>,
    peer: u32,
}

#[derive(Debug)]
struct Shared {
    socket: TcpStream,
    is_shut_for_reading: AtomicBool,
    /// It stays signalled once the stream has been shut down.
    shut: Alarm,
    read_timeout: Mutex<Option<Duration>>,
    write_timeout: Mutex<Option<Duration>>,
}

impl Drop for Shared {
    /// Closing with input unread would reset the connection, and the peer would lose what it has not read.
    fn drop(&mut self) {
        drop(self.socket.shutdown(Shutdown::Write));
        drop(io::copy(&mut (&self.socket).take(2 * BUFFER as u64), &mut io::sink()));
    }
}

impl Stream {
    pub(super) fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nonblocking(true).and(socket.set_nodelay(true))?;
        set_socket_send_buffer_size(&socket, BUFFER)
            .and(set_socket_recv_buffer_size(&socket, BUFFER))?;
        let (is_shut_for_reading, read_timeout, write_timeout) = Default::default();
        let shared = Shared {
            socket,
            is_shut_for_reading,
            shut: Alarm::new()?,
            read_timeout,
            write_timeout,
        };
        Ok(Self { shared: Arc::new(shared), peer: 0 })
    }

    pub(super) fn with_peer(self, peer: u32) -> Self {
        Self { peer, ..self }
    }

    /// The id of the process at the other end, as that has said.
    pub(crate) fn peer_id(&self) -> u32 {
        self.peer
    }

    /// Another handle to it.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { shared: self.shared.clone(), peer: self.peer })
    }

    /// After this long, a read fails with `WouldBlock`.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        set_timeout(&self.shared.read_timeout, timeout)
    }

    /// The same for a write.
    pub fn set_write_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        set_timeout(&self.shared.write_timeout, timeout)
    }

    /// Ends it in one direction or in both, for every handle.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        if how != Shutdown::Write {
            self.shared.is_shut_for_reading.store(true, Ordering::Release);
            self.shared.shut.ring();
        }
        if how == Shutdown::Read { Ok(()) } else { self.shared.socket.shutdown(Shutdown::Write) }
    }

    fn is_shut(&self) -> bool {
        self.shared.is_shut_for_reading.load(Ordering::Acquire)
    }

    /// What to poll in order to read.
    fn sources(&self) -> [PollFd<'_>; 2] {
        [PollFd::new(&self.shared.socket, PollFlags::IN), self.shared.shut.source()]
    }

    /// What `receive` has got, which at the end is 0, or `None` if there is nothing yet.
    fn interpret(&self, received: Result<usize, Errno>) -> io::Result<Option<usize>> {
        match received {
            Ok(len) => Ok(Some(len)),
            Err(Errno::WOULDBLOCK) => Ok(self.is_shut().then_some(0)),
            // That is how the connections of a process end with it.
            Err(Errno::CONNRESET | Errno::CONNABORTED) => Ok(Some(0)),
            Err(error) => Err(error.into()),
        }
    }
}

fn set_timeout(place: &Mutex<Option<Duration>>, timeout: Option<Duration>) -> io::Result<()> {
    if timeout == Some(Duration::ZERO) {
        return Err(ErrorKind::InvalidInput.into());
    }
    *lock(place) = timeout;
    Ok(())
}

/// Returns whether any is ready before the time has run out.
fn wait(sources: &mut [PollFd<'_>], timeout: Option<Duration>) -> io::Result<bool> {
    // It takes 24 days at most.
    let timeout = timeout
        .filter(|own| own.as_millis() < i32::MAX as u128)
        .and_then(|own| own.try_into().ok());
    Ok(poll(sources, timeout.as_ref())? > 0)
}

impl Read for &Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let received = rustix::net::recv(&self.shared.socket, &mut *buffer, RecvFlags::empty());
            if let Some(len) = self.interpret(received.map(|(len, _)| len))? {
                return Ok(len);
            }
            let timeout = *lock(&self.shared.read_timeout);
            if !wait(&mut self.sources(), timeout)? {
                return Err(ErrorKind::WouldBlock.into());
            }
        }
    }
}

impl Write for &Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mut socket, timeout) = (&self.shared.socket, *lock(&self.shared.write_timeout));
        loop {
            match socket.write(&bytes[..bytes.len().min(MAX_WRITE)]) {
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        && wait(&mut [PollFd::new(socket, PollFlags::OUT)], timeout)? => {}
                outcome => return outcome,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes what the connection can take at once, and returns how much that was.
pub fn send_without_waiting(stream: &Stream, bytes: &[u8]) -> usize {
    (&stream.shared.socket).write(&bytes[..bytes.len().min(MAX_WRITE)]).unwrap_or(0)
}

/// Appends what has arrived, without waiting. Returns how much that was, which at the end is 0, or
/// `None` if there is nothing yet.
pub fn receive_without_waiting(stream: &Stream, buffer: &mut Vec<u8>) -> io::Result<Option<usize>> {
    let room = rustix::buffer::spare_capacity(buffer);
    stream.interpret(
        rustix::net::recv(&stream.shared.socket, room, RecvFlags::empty()).map(|(len, _)| len),
    )
}

/// Waits until there is something to read, for at most `timeout`.
pub fn is_readable(stream: &Stream, timeout: Duration) -> io::Result<bool> {
    wait(&mut stream.sources(), Some(timeout))
}

/// Whether the peer has closed the connection. TCP cannot tell that from one that has stopped writing.
pub fn has_hung_up(stream: &Stream) -> bool {
    let peeked = rustix::net::recv(&stream.shared.socket, &mut [0], RecvFlags::PEEK);
    matches!(stream.interpret(peeked.map(|(len, _)| len)), Ok(Some(0)) | Err(_))
}

/// Returns `false` once `stop` has been signalled.
pub(super) fn wait_for_connection(socket: &TcpListener, stop: &Alarm) -> bool {
    let mut sources = [PollFd::new(socket, PollFlags::IN), stop.source()];
    wait(&mut sources, None).is_ok() && sources[1].revents().is_empty()
}

/// Wakes a poll. It is a socket that takes datagrams from itself alone.
#[derive(Debug)]
pub(super) struct Alarm(UdpSocket);

impl Alarm {
    pub(super) fn new() -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.connect(socket.local_addr()?).and(socket.set_nonblocking(true))?;
        let alarm = Self(socket);
        alarm.reset();
        Ok(alarm)
    }

    pub(super) fn ring(&self) {
        drop(self.0.send(&[0]));
    }

    fn reset(&self) {
        while self.0.recv(&mut [0]).is_ok() {}
    }

    fn source(&self) -> PollFd<'_> {
        PollFd::new(&self.0, PollFlags::IN)
    }
}

/// Lets one thread wait for several connections, and any other interrupt that.
#[derive(Debug)]
pub struct Poller(Alarm);

impl Poller {
    /// Takes a socket.
    pub fn new() -> io::Result<Self> {
        Alarm::new().map(Self)
    }

    /// Ends the current wait, or else the next.
    pub fn interrupt(&self) {
        self.0.ring();
    }

    /// Waits for at most `timeout`, and tells `on_readable` the position of each stream that has
    /// something to read. Returns `false` if the time has run out.
    pub fn wait<'a>(
        &'a self,
        streams: impl Iterator<Item = &'a Stream>,
        timeout: Duration,
        on_readable: impl FnMut(usize),
    ) -> bool {
        let mut all = Vec::from_iter(streams.flat_map(Stream::sources).chain([self.0.source()]));
        let has_woken = wait(&mut all, Some(timeout)).unwrap_or(false);
        let is_ready = |source: &PollFd<'_>| !source.revents().is_empty();
        if all.pop().as_ref().is_some_and(is_ready) {
            self.0.reset();
        }
        (0..all.len() / 2)
            .filter(|at| all[at * 2..][..2].iter().any(is_ready))
            .for_each(on_readable);
        has_woken
    }
}
