//! Reads envelopes from one socket.
//!
//! A thread of its own usually does that. But while calls go to and fro, the main thread reads in place
//! of sleeping, which saves a hand-over on each side. The thread then stands by, and takes over again as
//! soon as the main thread stays away.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use plugyard_common::sync::lock;
use plugyard_loader::platform::ipc::{self, Poller, Stream};
use plugyard_protocol::decode;

use super::framing::split_frame;
use super::node::Envelope;

/// The main thread waits this long for the next message, and may be away for this long.
const LEASE: Duration = Duration::from_millis(2);

/// How much is read at once.
const CHUNK: usize = 64 << 10;

pub(crate) struct Reader {
    stream: Stream,
    unread: Mutex<Unread>,
    /// Whether the main thread has come since the reading thread last looked.
    is_leased: AtomicBool,
    thread: Thread,
}

#[derive(Default)]
struct Unread {
    /// The beginning of a frame.
    bytes: Vec<u8>,
    /// Why nothing more is to be read.
    end: Option<io::Result<()>>,
}

impl Reader {
    /// For the current thread to `run`.
    pub(super) fn new(stream: Stream) -> Self {
        Self {
            stream,
            unread: Mutex::default(),
            is_leased: false.into(),
            thread: thread::current(),
        }
    }

    /// Reads until the peer hangs up or misbehaves.
    pub(super) fn run(&self, deliver: impl Fn(&Envelope<'_>)) -> io::Result<()> {
        loop {
            while self.is_leased.swap(false, Ordering::Relaxed) {
                thread::park_timeout(LEASE);
            }
            let has_read = self.read(&mut lock(&self.unread), &deliver);
            if let Some(end) =
                lock(&self.unread).end.as_mut().map(|end| std::mem::replace(end, Ok(())))
            {
                return end;
            }
            if !has_read {
                ipc::is_readable(&self.stream, Duration::MAX)?;
            }
        }
    }

    /// Delivers what has arrived, and returns whether anything had.
    fn read(&self, Unread { bytes, end }: &mut Unread, deliver: &dyn Fn(&Envelope<'_>)) -> bool {
        if end.is_some() {
            return false;
        }
        // Memory grows with the bytes that arrive, not with the length that is claimed.
        bytes.reserve(CHUNK / 2);
        *end = match ipc::receive_without_waiting(&self.stream, bytes) {
            Ok(None) => return false,
            Ok(Some(0)) => Some(Ok(())),
            Err(error) if error.kind() == ErrorKind::ConnectionReset => Some(Ok(())),
            received => received.and_then(|_| deliver_whole(bytes, deliver)).err().map(|error| {
                Err(io::Error::other(format!("it sent a malformed message: {error}")))
            }),
        };
        true
    }
}

/// Delivers each frame that is whole, and leaves the rest.
fn deliver_whole(bytes: &mut Vec<u8>, deliver: &dyn Fn(&Envelope<'_>)) -> io::Result<()> {
    let mut rest = &bytes[..];
    while let Some(payload) = split_frame(&mut rest)? {
        deliver(&decode(payload).map_err(io::Error::other)?);
    }
    let delivered = bytes.len() - rest.len();
    if delivered > 0 {
        bytes.drain(..delivered);
        bytes.shrink_to(CHUNK);
    }
    Ok(())
}

/// The main thread's side of that.
#[derive(Default)]
pub(super) struct MainReader {
    /// Whether a call or a reply has passed since the main thread last waited in vain.
    pub(super) is_due: AtomicBool,
    is_waiting: AtomicBool,
    poller: OnceLock<Option<Poller>>,
}

impl MainReader {
    /// Waits until it has delivered something, or is interrupted, unless `has_work` already. Returns
    /// `false` if nothing has come for a while, and the readers' own threads are to go on.
    pub(super) fn wait(
        &self,
        readers: &[Arc<Reader>],
        deliver: &dyn Fn(&Envelope<'_>),
        (has_work, deadline): (&mut dyn FnMut() -> bool, Option<Instant>),
    ) -> bool {
        let Some(poller) = self.poller.get_or_init(|| Poller::new().ok()) else { return false };
        readers.iter().for_each(|reader| reader.is_leased.store(true, Ordering::Relaxed));
        let timeout =
            deadline.map_or(LEASE, |own| own.saturating_duration_since(Instant::now()).min(LEASE));
        let mut has_ended = false;
        // With the fence in `interrupt`, whoever adds work after `has_work` has looked sees this.
        self.is_waiting.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let has_woken = has_work()
            || poller.wait(readers.iter().map(|reader| &reader.stream), timeout, |at| {
                self.is_waiting.store(false, Ordering::Relaxed);
                let unread = &mut *lock(&readers[at].unread);
                readers[at].read(unread, deliver);
                has_ended |= unread.end.is_some();
                // The reading thread may be waiting for the very bytes that have ended it.
                if matches!(unread.end, Some(Err(_))) {
                    drop(readers[at].stream.shutdown(std::net::Shutdown::Read));
                }
            });
        self.is_waiting.store(false, Ordering::Relaxed);
        if !has_woken || has_ended {
            self.is_due.store(false, Ordering::Relaxed);
            for reader in readers {
                reader.is_leased.store(false, Ordering::Relaxed);
                reader.thread.unpark();
            }
        }
        has_woken
    }

    /// The main thread has been given something else to do.
    pub(super) fn interrupt(&self) {
        fence(Ordering::SeqCst);
        if self.is_waiting.load(Ordering::Relaxed) {
            self.poller.get().and_then(Option::as_ref).inspect(|poller| poller.interrupt());
        }
    }
}
