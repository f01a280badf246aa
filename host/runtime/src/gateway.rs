//! How the events and calls of other environments come in.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use plugyard_abi::{Buffer, Status};

use crate::call::{Call, CallId, Caller, Message, Target};
use crate::chain::Chain;
use crate::inbox::MessageSender;
use crate::item::{Digest, RemoteItem};
use crate::load::Load;
use crate::queue::Position;
use crate::reply::Reply;

/// How many messages between environments may wait in any one place.
pub const MAX_BACKLOG: usize = 1 << 18;
/// How many bytes of them may.
pub const MAX_BACKLOG_BYTES: usize = 256 << 20;

/// A callee keeps a call for this much longer than its caller waits, in case no cancellation comes.
const GRACE: Duration = Duration::from_secs(1);

/// A call between two environments.
pub struct RemoteCall<'a> {
    /// What is called.
    pub method: RemoteItem,
    /// The encoded arguments.
    pub arguments: &'a [u8],
    /// The chain of calls that it belongs to. A host of the first release names none.
    pub chain: Option<u64>,
    /// How long its caller waits. A host of the first release does not say.
    pub timeout: Option<Duration>,
}

/// An event from elsewhere.
pub(crate) struct Arrival {
    pub(crate) name: String,
    pub(crate) digest: Digest,
    pub(crate) arguments: Buffer,
}

/// The way in, for any thread. It never blocks, so one slow host cannot hold up a transport.
#[derive(Clone)]
pub struct Gateway {
    messages: MessageSender,
    calls: Arc<Load>,
    events: Sender<Arrival>,
    /// How many bytes those events take.
    bytes: Arc<AtomicUsize>,
}

pub(crate) struct Arrivals {
    pub(crate) events: Receiver<Arrival>,
    pub(crate) gateway: Gateway,
}

impl Arrivals {
    pub(crate) fn new(messages: MessageSender) -> Self {
        let (sender, events) = unbounded();
        let gateway =
            Gateway { messages, calls: Arc::default(), events: sender, bytes: Arc::default() };
        Self { events, gateway }
    }

    pub(crate) fn next(&self) -> Option<Arrival> {
        let arrival = self.events.try_recv().ok()?;
        self.gateway.bytes.fetch_sub(arrival.arguments.len(), Ordering::Relaxed);
        Some(arrival)
    }
}

impl Gateway {
    /// How many events have arrived, and wait for the main thread.
    pub(crate) fn waiting(&self) -> usize {
        self.events.len()
    }

    /// Offers an event, and returns whether it was taken.
    pub fn event(&self, name: &str, digest: Digest, arguments: &[u8]) -> bool {
        if self.events.len() >= MAX_BACKLOG
            || self.bytes.load(Ordering::Relaxed) >= MAX_BACKLOG_BYTES
        {
            return false;
        }
        self.bytes.fetch_add(arguments.len(), Ordering::Relaxed);
        let arrival = Arrival { name: name.to_owned(), digest, arguments: arguments.into() };
        let is_taken = self.events.send(arrival).is_ok();
        self.messages.wake();
        is_taken
    }

    /// Offers the call of this number. `reply` gets its outcome, or why it is refused.
    pub fn call(&self, number: u64, call: RemoteCall<'_>, reply: Reply) {
        let RemoteCall { method, arguments, chain, timeout } = call;
        let permit = match self.calls.permit("the other environments", arguments.len()) {
            Ok(permit) => Some(permit),
            Err(error) => return reply(Status::QUEUE_FULL, error.to_string().as_bytes()),
        };
        let call = Call {
            id: CallId::from_elsewhere(number),
            caller: Caller::Elsewhere(reply),
            target: Target::Method(Arc::new(method)),
            input: arguments.into(),
            chain: Chain { id: chain.unwrap_or(number), origin: None },
            timeout: timeout.map(|timeout| timeout.saturating_add(GRACE)),
            permit,
            after: Position::default(),
        };
        if let Some(Message::Call(Call { caller: Caller::Elsewhere(reply), .. })) =
            self.messages.try_send(Message::Call(call))
        {
            reply(Status::UNAVAILABLE, b"the environment has shut down");
        }
    }

    /// Cancels the call of this number, if it is in progress here.
    pub fn cancel(&self, number: u64) {
        self.messages.send(Message::Cancel(CallId::from_elsewhere(number)));
    }
}
