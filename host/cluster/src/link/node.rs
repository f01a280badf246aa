//! One environment's end of the links, and the one protocol that every transport carries.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use plugyard_abi::{Buffer, Status};
use plugyard_common::sync::lock;
use plugyard_common::{Error, Problem, error};
use plugyard_protocol::compat::Part;
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{Raw, check};
use plugyard_runtime::{Digest, Gateway, Remote, RemoteCall, RemoteItem, Reply, fail};
use serde::{Deserialize, Serialize};

use super::reader::{MainReader, Reader};
use super::terms::Terms;

/// The address of an event.
pub(crate) const EVERYONE: &str = "";

#[derive(Serialize, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) struct Envelope<'a> {
    pub(crate) from: &'a str,
    /// An instance, or an environment for any of its instances.
    pub(crate) to: &'a str,
    pub(crate) body: Body<'a>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(crate) enum Body<'a> {
    /// Each sender numbers its events, so that a gap can be counted.
    Event {
        number: u64,
        name: &'a str,
        digest: u64,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        details: Option<u64>,
        arguments: Raw<'a>,
    },
    Call {
        id: u64,
        method: RemoteItem,
        arguments: Raw<'a>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        chain: Option<u64>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        timeout: Option<Duration>,
    },
    /// Goes to everyone, since a caller does not know which instance has its call.
    Cancel {
        id: u64,
    },
    Reply {
        id: u64,
        status: u32,
        reply: Raw<'a>,
        /// What follows the message of a failure. On NATS it goes apart, where the first release passes over it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        origin: Option<Raw<'a>>,
    },
    /// What the sender has marked remote. A newcomer asks for the same in return.
    Terms {
        terms: Vec<RemoteItem>,
        is_new: bool,
    },

    // Between a host and the environments that it has started; never obeyed over NATS.
    /// Answered like a call.
    Command {
        id: u64,
        command: Raw<'a>,
    },
    /// A command has been begun, and its reply takes a while.
    Begun {
        id: u64,
    },
    /// Not answered.
    Note(Raw<'a>),
    Topology(BTreeMap<String, String>),
}

impl<'a> Body<'a> {
    /// What a plugin has written, if it carries that.
    #[cfg(feature = "nats")]
    pub(crate) fn payload_mut(&mut self) -> Option<&mut Raw<'a>> {
        match self {
            Self::Event { arguments, .. } | Self::Call { arguments, .. } => Some(arguments),
            Self::Reply { status: 0, reply, .. } => Some(reply),
            _ => None,
        }
    }
}

/// Never blocks: what it cannot take now is an error.
pub(crate) trait Transport: Send + Sync {
    fn send(&self, envelope: &Envelope<'_>) -> Result<(), Error>;

    /// Those of its sockets, if the main thread can read them.
    fn readers(&self) -> Vec<Arc<Reader>> {
        Vec::new()
    }

    /// Deals with what has been read from one of those.
    fn deliver(&self, node: &Node, envelope: &Envelope<'_>) {
        node.receive(envelope);
    }
}

/// Deals with what a host and the environments that it has started say to each other.
pub(crate) trait CommandHandler: Send + Sync {
    /// Carries out a command, on a thread of its own.
    fn handle_command(
        &self,
        node: &Node,
        command: &[u8],
        is_wanted: IsWanted<'_>,
    ) -> Result<Buffer, Error>;
    /// Takes a note in, without waiting for anything.
    fn handle_note(&self, note: &[u8]);
}

/// Is asked once a call has been begun and has to wait, and then every `RECHECK`. If it says no, the
/// call is cancelled.
pub type IsWanted<'a> = &'a dyn Fn() -> bool;

pub(crate) const RECHECK: Duration = Duration::from_millis(100);

type CommandOutcome = Result<Buffer, Error>;

pub(crate) struct Node {
    this: Weak<Self>,
    pub(crate) address: String,
    timeout: Duration,
    handler: Box<dyn CommandHandler>,
    transport: OnceLock<Arc<dyn Transport>>,
    gateway: OnceLock<Gateway>,
    main_reader: MainReader,
    last_call: AtomicU64,
    last_event: AtomicU64,
    pending: Mutex<HashMap<u64, Reply>>,
    /// For each command that is waited for, where to say that it has been begun.
    begun: Mutex<HashMap<u64, Sender<Option<CommandOutcome>>>>,
    /// The commands of others that are being carried out, and that have not been cancelled.
    wanted: Mutex<HashSet<u64>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    topology: BTreeMap<String, String>,
    terms: Terms,
    is_disconnected: bool,
    lost: u64,
    /// When the count was last logged, and what it was.
    last_warning: Option<(Instant, u64)>,
}

impl Node {
    pub(crate) fn new(
        address: &str,
        timeout: Duration,
        handler: Box<dyn CommandHandler>,
    ) -> Arc<Self> {
        let (transport, gateway, last_event, pending, begun, wanted, state) = Default::default();
        // After a restart, the answer to a call of its predecessor must fit none of its own.
        let last_call = plugyard_common::random::number().into();
        let address = address.to_owned();
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            address,
            timeout,
            handler,
            transport,
            gateway,
            main_reader: MainReader::default(),
            last_call,
            last_event,
            pending,
            begun,
            wanted,
            state,
        })
    }

    pub(crate) fn attach(&self, transport: Arc<dyn Transport>) {
        self.transport.get_or_init(|| transport);
    }

    /// Asks another environment to carry out a command, and waits for the result.
    pub(crate) fn command(
        &self,
        to: &str,
        command: &[u8],
        timeout: Duration,
        is_wanted: IsWanted<'_>,
    ) -> CommandOutcome {
        let ((sender, progress), id) = (crossbeam_channel::unbounded(), self.next_id());
        lock(&self.begun).insert(id, sender.clone());
        let reply: Reply = Box::new(move |status, bytes| {
            drop(sender.send(Some(check(status, bytes).map(|()| bytes.into()))))
        });
        self.ask(to, id, Body::Command { id, command: Raw(command) }, reply);
        let (mut outcome, sent) = (progress.recv_timeout(timeout).ok(), Instant::now());
        while let Some(None) = outcome {
            if sent.elapsed() >= timeout || !is_wanted() {
                drop(self.send(EVERYONE, Body::Cancel { id }));
                break;
            }
            outcome = Some(progress.recv_timeout(RECHECK).ok().flatten());
        }
        lock(&self.begun).remove(&id);
        lock(&self.pending).remove(&id);
        outcome
            .flatten()
            .unwrap_or_else(|| Err(error!(TimedOut, "`{to}` did not answer within {timeout:?}")))
    }

    pub(crate) fn tell(&self, to: &str, note: &[u8]) -> Result<(), Error> {
        self.send(to, Body::Note(Raw(note)))
    }

    /// No answer will come any more, so each call fails, whether it is pending or made later.
    pub(crate) fn disconnect(&self) {
        lock(&self.state).is_disconnected = true;
        let pending = std::mem::take(&mut *lock(&self.pending));
        pending.into_values().for_each(|reply| fail(self.not_connected(), reply));
    }

    /// How many events it knows to be lost, and with whom it disagrees about what.
    pub(crate) fn losses_and_disagreements(&self) -> (u64, Vec<Problem>) {
        let state = lock(&self.state);
        (state.lost, state.terms.disagreements.clone())
    }

    pub(crate) fn set_topology(&self, topology: BTreeMap<String, String>) {
        lock(&self.state).topology.clone_from(&topology);
        drop(self.send(EVERYONE, Body::Topology(topology)));
    }

    pub(crate) fn receive(&self, Envelope { from, body, .. }: &Envelope<'_>) {
        let gateway = self.gateway.get();
        match *body {
            Body::Event { name, digest: shapes, details, arguments, .. } => {
                let digest = Digest { shapes, details };
                if !gateway.is_some_and(|gateway| gateway.event(name, digest, arguments.0)) {
                    self.lose(
                        "too many messages are waiting in this environment, or it has shut down",
                    );
                }
            }
            Body::Call { id, ref method, arguments: Raw(arguments), chain, timeout } => {
                let call = RemoteCall { method: method.clone(), arguments, chain, timeout };
                match gateway {
                    Some(gateway) => gateway.call(id, call, self.reply_to(from, id)),
                    None => fail(self.not_connected(), self.reply_to(from, id)),
                }
            }
            Body::Cancel { id } if lock(&self.wanted).remove(&id) => {}
            Body::Cancel { id } => gateway.into_iter().for_each(|gateway| gateway.cancel(id)),
            Body::Begun { id } => _ = lock(&self.begun).get(&id).map(|waiting| waiting.send(None)),
            Body::Reply { id, status, reply, .. } => self.settle(id, Status(status), reply.0),
            Body::Terms { ref terms, is_new } => {
                lock(&self.state).terms.set_theirs(&self.address, from, terms.clone());
                if is_new {
                    self.send_items(false);
                }
            }
            Body::Command { id, command } => {
                let (this, command, reply) =
                    (self.this.clone(), command.0.to_vec(), self.reply_to(from, id));
                let from = (*from).to_owned();
                let handle = move |this: Arc<Self>| {
                    let has_told = Cell::new(false);
                    let is_wanted = || {
                        if !has_told.replace(true) {
                            lock(&this.wanted).insert(id);
                            drop(this.send(&from, Body::Begun { id }));
                        }
                        lock(&this.wanted).contains(&id)
                    };
                    let outcome = this.handler.handle_command(&this, &command, &is_wanted);
                    lock(&this.wanted).remove(&id);
                    outcome
                };
                // Without a thread, the sender's wait runs out.
                drop(thread::Builder::new().name("command".to_owned()).spawn(move || {
                    match this.upgrade().map(handle) {
                        Some(Ok(result)) => reply(Status::OK, &result),
                        Some(Err(error)) => fail(error, reply),
                        None => {}
                    }
                }));
            }
            Body::Note(note) => self.handler.handle_note(note.0),
            Body::Topology(ref topology) => lock(&self.state).topology.clone_from(topology),
        }
    }

    pub(crate) fn settle(&self, id: u64, status: Status, bytes: &[u8]) {
        let reply = lock(&self.pending).remove(&id);
        if let Some(reply) = reply {
            reply(status, bytes);
        }
    }

    pub(crate) fn count_lost(&self, events: u64, why: &str) {
        let mut state = lock(&self.state);
        state.lost += events;
        if events > 0
            && state.last_warning.is_none_or(|(last, _)| last.elapsed() > Duration::from_secs(10))
        {
            state.last_warning = Some((Instant::now(), state.lost));
            log::warn!(target: "plugyard", "events between environments are lost, {} so far: {why}", state.lost);
        }
    }

    /// Logs the count of lost events, if it has grown since it was last logged.
    pub(crate) fn report_losses(&self) {
        let state = lock(&self.state);
        if state.last_warning.is_some_and(|(_, told)| told < state.lost) {
            log::warn!(target: "plugyard", "in all, {} events between environments were lost", state.lost);
        }
    }

    pub(crate) fn send_items(&self, is_new: bool) {
        let terms = lock(&self.state).terms.own.clone();
        // Whoever misses them is still protected by the digest in each message.
        drop(self.send(EVERYONE, Body::Terms { terms, is_new }));
    }

    fn send(&self, to: &str, body: Body<'_>) -> Result<(), Error> {
        let transport = self.transport.get().ok_or_else(|| self.not_connected())?;
        if matches!(body, Body::Call { .. } | Body::Reply { .. }) {
            self.main_reader.is_due.store(true, Ordering::Relaxed);
        }
        transport.send(&Envelope { from: &self.address, to, body })
    }

    fn not_connected(&self) -> Error {
        error!(Unavailable, "`{}` is not connected to the other environments", self.address)
    }

    fn next_id(&self) -> u64 {
        self.last_call.fetch_add(1, Ordering::Relaxed)
    }

    fn ask(&self, to: &str, id: u64, body: Body<'_>, reply: Reply) {
        lock(&self.pending).insert(id, reply);
        let is_disconnected = lock(&self.state).is_disconnected;
        let sent = if is_disconnected { Err(self.not_connected()) } else { self.send(to, body) };
        if let Err(error) = sent {
            fail(error, |status, message| self.settle(id, status, message));
        }
    }

    fn reply_to(&self, caller: &str, id: u64) -> Reply {
        let (this, caller) = (self.this.clone(), caller.to_owned());
        Box::new(move |Status(status), bytes| {
            let Some(this) = this.upgrade() else { return };
            let send = |status, bytes: &[u8]| {
                this.send(&caller, Body::Reply { id, status, reply: Raw(bytes), origin: None })
            };
            // If the result is too large, the caller can still be told so.
            send(status, bytes).unwrap_or_else(|error| {
                fail(error, |Status(status), message| drop(send(status, message)))
            });
        })
    }
}

impl Remote for Node {
    fn open(&self, gateway: Gateway) {
        self.gateway.get_or_init(|| gateway);
        // So that the types of the events that arrive during boot are known by its end.
        self.send_items(true);
    }

    fn call(
        &self,
        environment: &str,
        call: RemoteCall<'_>,
        types: &Signature,
        reply: Reply,
    ) -> u64 {
        let (RemoteCall { mut method, arguments, chain, timeout }, id) = (call, self.next_id());
        if !lock(&self.state).terms.is_provided_as(&method) {
            method.types = Some((Part::Client, types.clone()).into());
        }
        self.ask(
            environment,
            id,
            Body::Call { id, method, arguments: Raw(arguments), chain, timeout },
            reply,
        );
        id
    }

    fn forget(&self, id: u64) {
        let reply = lock(&self.pending).remove(&id);
        // If this does not arrive, the callee gives up soon after the call's deadline.
        reply.map(|_| self.send(EVERYONE, Body::Cancel { id }));
    }

    fn wait(&self, has_work: &mut dyn FnMut() -> bool, deadline: Option<Instant>) -> bool {
        let is_due = self.main_reader.is_due.load(Ordering::Relaxed);
        let Some(transport) = self.transport.get().filter(|_| is_due) else { return false };
        let (readers, deliver) =
            (transport.readers(), |envelope: &Envelope<'_>| transport.deliver(self, envelope));
        !readers.is_empty() && self.main_reader.wait(&readers, &deliver, (has_work, deadline))
    }

    fn interrupt(&self) {
        self.main_reader.interrupt();
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }

    fn publish(&self, name: &str, Digest { shapes: digest, details }: Digest, arguments: &[u8]) {
        let number = self.last_event.fetch_add(1, Ordering::Relaxed);
        if let Err(error) = self.send(
            EVERYONE,
            Body::Event { number, name, digest, details, arguments: Raw(arguments) },
        ) {
            self.lose(&error.to_string());
        }
    }

    fn announce(&self, terms: Vec<RemoteItem>) {
        let has_changed = lock(&self.state).terms.set_own(&self.address, terms);
        if has_changed {
            self.send_items(true);
        }
    }

    fn types_of(&self, name: &str, digest: Digest) -> Option<Arc<Signature>> {
        lock(&self.state).terms.types_of(name, digest)
    }

    fn lose(&self, why: &str) {
        self.count_lost(1, why);
    }

    fn topology(&self) -> BTreeMap<String, String> {
        lock(&self.state).topology.clone()
    }
}
