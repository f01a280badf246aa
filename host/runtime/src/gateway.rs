//! How the events and calls of other environments come in.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_channel::{Receiver, Sender, unbounded};
use plugyard_abi::{Buffer, Status};

use crate::inbox::{CallSender, TOO_MANY_CALLS};
use crate::item::{RemoteItem, Reply};

/// How many messages between environments may wait in any one place.
pub const MAX_BACKLOG: usize = 1 << 18;
/// How many bytes of them may.
pub const MAX_BACKLOG_BYTES: usize = 256 << 20;

/// How many calls from elsewhere may be unanswered.
const MAX_CALLS: usize = 1_024;

/// An event from elsewhere.
pub(crate) struct Arrival {
    pub(crate) name: String,
    pub(crate) digest: u64,
    pub(crate) arguments: Buffer,
}

/// The way in, for any thread. It never blocks, so one slow host cannot hold up a transport.
#[derive(Clone)]
pub struct Gateway {
    calls: CallSender,
    events: Sender<Arrival>,
    backlog: Arc<Backlog>,
}

#[derive(Default)]
struct Backlog {
    calls: AtomicUsize,
    /// Of calls and events alike.
    bytes: AtomicUsize,
}

impl Backlog {
    fn has_room(&self) -> bool {
        self.bytes.load(Ordering::Relaxed) < MAX_BACKLOG_BYTES
    }
}

pub(crate) struct Arrivals {
    pub(crate) events: Receiver<Arrival>,
    pub(crate) gateway: Gateway,
}

impl Arrivals {
    pub(crate) fn new(calls: CallSender) -> Self {
        let (sender, events) = unbounded();
        let gateway = Gateway { calls, events: sender, backlog: Arc::default() };
        Self { events, gateway }
    }

    pub(crate) fn next(&self) -> Option<Arrival> {
        let arrival = self.events.try_recv().ok()?;
        self.gateway.backlog.bytes.fetch_sub(arrival.arguments.len(), Ordering::Relaxed);
        Some(arrival)
    }
}

impl Gateway {
    /// Offers an event, and returns whether it was taken.
    pub fn event(&self, name: &str, digest: u64, arguments: &[u8]) -> bool {
        if self.events.len() >= MAX_BACKLOG || !self.backlog.has_room() {
            return false;
        }
        self.backlog.bytes.fetch_add(arguments.len(), Ordering::Relaxed);
        let arrival = Arrival { name: name.to_owned(), digest, arguments: arguments.into() };
        let is_taken = self.events.send(arrival).is_ok();
        self.calls.wake();
        is_taken
    }

    /// Offers a call. `reply` gets its outcome, or why it is refused.
    pub fn call(&self, method: RemoteItem, arguments: &[u8], reply: Reply) {
        let (backlog, len) = (self.backlog.clone(), arguments.len());
        if backlog.calls.load(Ordering::Relaxed) >= MAX_CALLS || !backlog.has_room() {
            return reply(Status::QUEUE_FULL, TOO_MANY_CALLS);
        }
        backlog.calls.fetch_add(1, Ordering::Relaxed);
        backlog.bytes.fetch_add(len, Ordering::Relaxed);
        let reply = move |status, output: &[u8]| {
            backlog.calls.fetch_sub(1, Ordering::Relaxed);
            backlog.bytes.fetch_sub(len, Ordering::Relaxed);
            reply(status, output);
        };
        self.calls.offer(method, arguments, Box::new(reply));
    }
}
