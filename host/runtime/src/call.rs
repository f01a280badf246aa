//! A call that is not answered on its caller's stack, and the other messages that concern such calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use plugyard_abi::Status;
use plugyard_protocol::messages::Mode;

use crate::chain::Chain;
use crate::item::{ItemId, RemoteItem};
use crate::load::Permit;
use crate::queue::Position;
use crate::reply::Reply;

/// Each caller numbers its own calls, so it need not ask the main thread for a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct CallId {
    /// The serial number of an instance, or one of the two constants.
    pub(crate) caller: u64,
    pub(crate) number: u64,
}

impl CallId {
    const HOST: u64 = u64::MAX;
    const ELSEWHERE: u64 = u64::MAX - 1;

    /// For a call that its caller does not number.
    pub(crate) fn unique() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self { caller: Self::HOST, number: LAST.fetch_add(1, Ordering::Relaxed) }
    }

    /// Each environment counts from a random number, so theirs do not collide.
    pub(crate) fn from_elsewhere(number: u64) -> Self {
        Self { caller: Self::ELSEWHERE, number }
    }
}

pub(crate) struct Call {
    pub(crate) id: CallId,
    pub(crate) caller: Caller,
    pub(crate) target: Target,
    pub(crate) input: Box<[u8]>,
    pub(crate) chain: Chain,
    pub(crate) timeout: Option<Duration>,
    pub(crate) permit: Option<Permit>,
    /// The events before this position are delivered before it begins.
    pub(crate) after: Position,
}

impl Call {
    /// A call that the host makes, in the current chain.
    pub(crate) fn new(caller: Caller, target: Target, input: &[u8]) -> Self {
        let (id, chain) =
            (CallId::unique(), Chain::for_call(caller.instance().map(|own| own.feature)));
        let (timeout, permit, after) = Default::default();
        Self { id, caller, target, input: input.into(), chain, timeout, permit, after }
    }
}

/// Names one instance, on any thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InstanceId {
    pub(crate) feature: &'static str,
    pub(crate) serial: u64,
}

/// Who gets the outcome of a call.
pub(crate) enum Caller {
    /// A thread of this instance, which blocks.
    Thread(InstanceId, Reply),
    /// This instance, through its callback for outcomes.
    Awaiting(InstanceId),
    Elsewhere(Reply),
    /// An operator, or code on the main thread that blocks.
    Host(Reply),
    /// This firing of a hook, for the handler at this position.
    Firing(CallId, usize),
}

impl Caller {
    pub(crate) fn instance(&self) -> Option<InstanceId> {
        match self {
            Self::Thread(instance, _) | Self::Awaiting(instance) => Some(*instance),
            Self::Elsewhere(_) | Self::Host(_) | Self::Firing(..) => None,
        }
    }
}

#[derive(Clone)]
pub(crate) enum Target {
    /// A method or a handler.
    Item(ItemId),
    /// A method, as another environment names it.
    Method(Arc<RemoteItem>),
    /// The input is a request.
    Request,
    Hook(Arc<str>, Mode),
    HookHandler(Box<HookHandler>),
    /// Succeeds when its time is up. `is_for_call` if a call is waiting for that.
    Sleep {
        is_for_call: bool,
    },
    /// Fails when its time is up.
    Deadline,
}

/// One handler of a hook, in a form that still finds it after its feature has been reloaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HookHandler {
    pub(crate) hook: ItemId,
    pub(crate) owner: InstanceId,
    pub(crate) row: u64,
    /// How many handlers of the same feature come before it.
    pub(crate) ordinal: u32,
}

/// What any thread can tell the main thread.
pub(crate) enum Message {
    Call(Call),
    Cancel(CallId),
    /// This instance's future in this row is to be polled.
    Wake(InstanceId, u64),
    /// That future has returned.
    Finished(InstanceId, u64, Status, Vec<u8>),
    /// Another environment or a slow process has replied to this call.
    Replied(CallId, ReplyKind, Status, Vec<u8>),
    /// This task can be joined.
    TaskReturned(u64),
    /// The process of an isolated feature has spoken or ended.
    ProcessActivity,
    /// What the main thread is waiting for has happened.
    Wakeup,
}

/// What a callee's reply holds, if it has succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReplyKind {
    Result,
    /// An `Outcome`, which may name a future or a task that is yet to give the result.
    Outcome,
}
