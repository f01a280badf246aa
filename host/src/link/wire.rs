//! Envelopes over one socket, with a queue in front so that no sender ever waits for the peer.

use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use plugyard_abi::Buffer;
use plugyard_api::Error;
use plugyard_api::internal::decode;

use super::connection::{frame, receive};
use super::lock;
use super::node::{Body, Envelope, Node, Transport};
use crate::text::error;

/// How many messages, and how many bytes of them, may wait for one peer.
pub(super) const MAX_MESSAGES: usize = 1 << 18;
pub(super) const MAX_BYTES: usize = 256 << 20;

/// A peer that reads nothing for this long is dropped.
const PATIENCE: Duration = Duration::from_secs(10);

/// A frame, and whether it is an event.
type Parcel = (Buffer, bool);

/// Takes messages even before it is connected.
pub(crate) struct Wire {
    outbox: Mutex<Option<Sender<Parcel>>>,
    waiting: Receiver<Parcel>,
    bytes: AtomicUsize,
}

impl Wire {
    pub(crate) fn new() -> Arc<Self> {
        let (outbox, waiting) = unbounded();
        Arc::new(Self { outbox: Mutex::new(Some(outbox)), waiting, bytes: AtomicUsize::new(0) })
    }

    /// Hangs up, once what is waiting has been sent.
    pub(crate) fn close(&self) {
        lock(&self.outbox).take();
    }

    /// Gives `node` all that comes, until the peer hangs up.
    pub(crate) fn serve(
        &self,
        stream: &UnixStream,
        node: &Node,
        on_hangup: impl FnOnce(),
    ) -> io::Result<()> {
        self.converse(stream, node, |envelope| node.receive(envelope), on_hangup)
    }

    /// Reads until the peer hangs up or misbehaves, and writes until this is closed.
    pub(super) fn converse(
        &self,
        stream: &UnixStream,
        node: &Node,
        deliver: impl Fn(&Envelope<'_>),
        on_hangup: impl FnOnce(),
    ) -> io::Result<()> {
        stream.set_write_timeout(Some(PATIENCE))?;
        thread::scope(|scope| {
            let writer = thread::Builder::new()
                .name("link".to_owned())
                .spawn_scoped(scope, || self.write(stream, node))?;
            let read = loop {
                match receive(stream).and_then(|payload| {
                    decode(&payload).map(|envelope| deliver(&envelope)).map_err(io::Error::other)
                }) {
                    Ok(()) => {}
                    Err(error)
                        if [io::ErrorKind::UnexpectedEof, io::ErrorKind::ConnectionReset]
                            .contains(&error.kind()) =>
                    {
                        break Ok(());
                    }
                    Err(error) => {
                        break Err(io::Error::other(format!(
                            "it sent a malformed message: {error}"
                        )));
                    }
                }
            };
            on_hangup();
            writer.join().unwrap_or(Ok(())).and(read)
        })
    }

    fn write(&self, mut stream: &UnixStream, node: &Node) -> io::Result<()> {
        let mut failure = None;
        for (frame, is_event) in &self.waiting {
            self.bytes.fetch_sub(frame.len(), Ordering::Relaxed);
            if failure.is_none()
                && let Err(error) = stream.write_all(&frame)
            {
                drop(stream.shutdown(Shutdown::Both));
                failure = Some(error);
            }
            if failure.is_some() && is_event {
                node.count_lost(1, "the connection has ended");
            }
        }
        drop(stream.shutdown(Shutdown::Write));
        match failure.filter(|error| error.kind() == io::ErrorKind::WouldBlock) {
            Some(_) => Err(io::Error::other(format!("it read nothing for {PATIENCE:?}"))),
            None => Ok(()),
        }
    }
}

impl Transport for Wire {
    fn send(&self, envelope: &Envelope<'_>) -> Result<(), Error> {
        if self.waiting.len() >= MAX_MESSAGES || self.bytes.load(Ordering::Relaxed) >= MAX_BYTES {
            return Err(error!(QueueFull, "the peer is too far behind"));
        }
        let frame = frame(envelope)?;
        self.bytes.fetch_add(frame.len(), Ordering::Relaxed);
        let parcel = (frame, matches!(envelope.body, Body::Event { .. }));
        lock(&self.outbox)
            .as_ref()
            .and_then(|outbox| outbox.send(parcel).ok())
            .ok_or_else(|| error!(Unavailable, "the peer is down"))
    }
}
