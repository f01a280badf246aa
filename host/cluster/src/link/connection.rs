//! Envelopes over one socket, with a queue in front so that no sender ever waits for the peer.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::net::Shutdown;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use plugyard_abi::Buffer;
use plugyard_common::sync::lock;
use plugyard_common::{Error, error};
use plugyard_loader::platform::ipc::{self, Stream};
use plugyard_runtime::{MAX_BACKLOG, MAX_BACKLOG_BYTES};

use super::framing::frame;
use super::node::{Body, Envelope, Node, Transport};
use super::reader::Reader;

/// A peer that reads nothing for this long is dropped.
const TIMEOUT: Duration = Duration::from_millis(if cfg!(test) { 50 } else { 10_000 });

/// Takes messages even before it is connected.
#[derive(Default)]
pub(crate) struct Connection {
    outbox: Mutex<Outbox>,
    has_changed: Condvar,
    /// While it is connected.
    reader: Mutex<Option<Arc<Reader>>>,
}

#[derive(Default)]
struct Outbox {
    waiting: VecDeque<QueuedFrame>,
    bytes: usize,
    /// The socket, while all that came before has been written to it.
    idle: Option<Arc<Stream>>,
    is_closed: bool,
}

struct QueuedFrame {
    frame: Buffer,
    /// How much of it the socket has taken.
    sent: usize,
    is_event: bool,
}

impl Connection {
    /// Hangs up, once what is waiting has been sent.
    pub(crate) fn close(&self) {
        lock(&self.outbox).is_closed = true;
        self.has_changed.notify_one();
    }

    /// Closes it, and counts the events that were still waiting as lost.
    pub(crate) fn abandon(&self, node: &Node) {
        self.close();
        let waiting = std::mem::take(&mut lock(&self.outbox).waiting);
        let events = waiting.iter().filter(|queued| queued.is_event).count();
        node.count_lost(events as u64, "the connection has ended");
    }

    /// Gives `node` all that comes, until the peer hangs up.
    pub(crate) fn serve(
        &self,
        stream: &Stream,
        node: &Node,
        on_hangup: impl FnOnce(),
    ) -> io::Result<()> {
        self.exchange(stream, node, |envelope| node.receive(envelope), on_hangup)
    }

    /// Reads until the peer hangs up or misbehaves, and writes until this is closed.
    pub(crate) fn exchange(
        &self,
        stream: &Stream,
        node: &Node,
        deliver: impl Fn(&Envelope<'_>),
        on_hangup: impl FnOnce(),
    ) -> io::Result<()> {
        stream.set_write_timeout(Some(TIMEOUT))?;
        let own = Arc::new(stream.try_clone()?);
        let reader = Arc::new(Reader::new(stream.try_clone()?));
        thread::scope(|scope| {
            let writer = thread::Builder::new()
                .name("link".to_owned())
                .spawn_scoped(scope, || self.write(&own, node))?;
            *lock(&self.reader) = Some(reader.clone());
            let read = reader.run(deliver);
            *lock(&self.reader) = None;
            on_hangup();
            writer.join().unwrap_or(Ok(())).and(read)
        })
    }

    fn write(&self, stream: &Arc<Stream>, node: &Node) -> io::Result<()> {
        while let Some(queued) = self.next_frame(stream) {
            let Err(error) = (&**stream).write_all(&queued.frame[queued.sent..]) else { continue };
            drop(stream.shutdown(Shutdown::Both));
            lock(&self.outbox).waiting.push_front(queued);
            self.abandon(node);
            return match error.kind() {
                ErrorKind::WouldBlock => {
                    Err(io::Error::other(format!("it read nothing for {TIMEOUT:?}")))
                }
                _ => Ok(()),
            };
        }
        drop(stream.shutdown(Shutdown::Write));
        Ok(())
    }

    fn next_frame(&self, stream: &Arc<Stream>) -> Option<QueuedFrame> {
        let mut outbox = lock(&self.outbox);
        while outbox.waiting.is_empty() && !outbox.is_closed {
            outbox.idle = Some(stream.clone());
            outbox = self.has_changed.wait(outbox).unwrap_or_else(PoisonError::into_inner);
        }
        outbox.idle = None;
        outbox.waiting.pop_front().inspect(|queued| outbox.bytes -= queued.frame.len())
    }
}

impl Transport for Connection {
    fn readers(&self) -> Vec<Arc<Reader>> {
        Vec::from_iter(lock(&self.reader).clone())
    }

    fn send(&self, envelope: &Envelope<'_>) -> Result<(), Error> {
        let is_event = matches!(envelope.body, Body::Event { .. });
        let mut queued = QueuedFrame { frame: frame(envelope)?, sent: 0, is_event };
        let mut outbox = lock(&self.outbox);
        if outbox.is_closed {
            return Err(error!(Unavailable, "the peer is down"));
        }
        if outbox.waiting.len() >= MAX_BACKLOG || outbox.bytes >= MAX_BACKLOG_BYTES {
            return Err(error!(QueueFull, "the peer is too far behind"));
        }
        // Somebody waits for a call or a reply, so it does not wait for the writer to wake.
        if let Some(stream) = outbox.idle.as_ref().filter(|_| !is_event) {
            queued.sent = ipc::send_without_waiting(stream, &queued.frame);
            if queued.sent == queued.frame.len() {
                return Ok(());
            }
        }
        outbox.bytes += queued.frame.len();
        outbox.waiting.push_back(queued);
        if outbox.idle.take().is_some() {
            self.has_changed.notify_one();
        }
        Ok(())
    }
}
