//! Where the table meets other environments: what is marked remote goes out, and comes in.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use plugyard_abi::{Buffer, Sink, Status};
use plugyard_api::Error;
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{Shape, answer, encode, environment_of};
use serde::{Deserialize, Serialize};

use super::Runtime;
use super::inbox::{CallSender, TOO_MANY_CALLS};
use super::instance::{Instance, Objection};
use super::table::{Item, ItemId, Key, Kind, Role};
use crate::sync::lock;
use crate::text::{error, list};

/// How many messages between environments, and how many bytes of them, may wait in any one place.
pub(crate) const MAX_BACKLOG: usize = 1 << 18;
pub(crate) const MAX_BACKLOG_BYTES: usize = 256 << 20;

/// How many calls from elsewhere may be unanswered.
const MAX_CALLS: usize = 1_024;

/// Is called with the outcome of a call, on any thread.
pub(crate) type Reply = Box<dyn FnOnce(Status, &[u8]) + Send>;

/// The way out.
pub(crate) trait Remote: Send + Sync {
    /// The host can be reached through `gateway` from now on.
    fn open(&self, gateway: Gateway);
    /// Returns a number for `forget`.
    fn call(&self, environment: &str, method: &Term, arguments: &[u8], reply: Reply) -> u64;
    fn forget(&self, call: u64);
    fn timeout(&self) -> Duration;
    fn publish(&self, event: &str, digest: u64, arguments: &[u8]);
    /// All that this host has marked remote.
    fn announce(&self, terms: Vec<Term>);
    /// An event has come, and could not be delivered.
    fn lose(&self, why: &str);
    fn topology(&self) -> BTreeMap<String, String>;
}

/// An event or a method, as two environments must agree on it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Term {
    /// The provider of a method.
    pub(crate) scope: Option<String>,
    pub(crate) name: String,
    pub(crate) digest: u64,
    /// As in a [`Signature`]. It is sent when terms are compared, and not with each call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) refined: Option<Vec<Shape>>,
    /// A feature that has it so.
    pub(crate) holder: String,
}

impl Term {
    /// Its key in the table, if it is a method.
    pub(super) fn key(&self) -> Key {
        Key::new(Kind::Method, self.scope.as_deref(), &self.name)
    }

    /// Whether the two name one thing, and give it different types.
    pub(crate) fn contradicts(&self, other: &Self) -> bool {
        let mut refined = self.refined.iter().flatten().zip(other.refined.iter().flatten());
        (&self.name, &self.scope) == (&other.name, &other.scope)
            && (self.digest != other.digest
                || refined.any(|(a, b)| a.known_difference(b).is_some()))
    }
}

/// Refuses an event or a method that holds something with a meaning in one environment only.
pub(super) fn check_crossing(name: &str, signature: &Signature) -> Result<(), Error> {
    match signature.places(Shape::is_handler).first() {
        None => Ok(()),
        Some(place) => Err(error!(
            Mismatch,
            "`{name}` cannot cross between environments: `{place}` is a `Handler`, which works only where it was made\n\
             help: pass a name or an id, and add a remote method that takes it"
        )),
    }
}

/// Stands for the types of a signature, if it is marked remote.
pub(crate) fn digest(signature: &Signature) -> Option<u64> {
    let shapes: Vec<_> = signature.parameters.iter().map(|(_, shape)| shape).collect();
    let encoded = signature.remote.then(|| encode(&(shapes, &signature.result)))?.ok()?;
    blake3::hash(&encoded).as_bytes().first_chunk().copied().map(u64::from_le_bytes)
}

/// The methods that are answered elsewhere. Any thread calls them without the main thread's help.
#[derive(Default)]
pub(super) struct Routes {
    pub(super) remote: Option<Arc<dyn Remote>>,
    known: Mutex<HashMap<ItemId, Arc<(String, Term)>>>,
}

impl Routes {
    pub(super) fn new(remote: Option<Arc<dyn Remote>>) -> Self {
        Self { remote, ..Self::default() }
    }

    /// Makes the call, if `item` is answered elsewhere. `wait` returns once there is an outcome, or
    /// at the deadline; `wake` is called when there is.
    pub(super) fn call(
        &self,
        item: ItemId,
        arguments: &[u8],
        reply: &mut Sink<'_>,
        wake: impl Send + 'static,
        wait: impl FnOnce(&Receiver<(Status, Buffer)>, Option<Instant>),
    ) -> Option<Status> {
        let route = lock(&self.known).get(&item)?.clone();
        let (environment, method) = &*route;
        let Some(remote) = &self.remote else {
            return Some(answer(reply, |_| {
                Err(error!(
                    Unavailable,
                    "this host runs no other environment, such as `{environment}`"
                ))
            }));
        };
        let (sender, outcome) = bounded(1);
        let done: Reply =
            Box::new(move |status, bytes| drop((sender.send((status, bytes.into())), wake)));
        let (call, timeout) = (remote.call(environment, method, arguments, done), remote.timeout());
        wait(&outcome, Instant::now().checked_add(timeout));
        remote.forget(call);
        Some(match outcome.try_recv() {
            Ok((status, bytes)) => super::relay(status, &bytes, reply),
            Err(_) => answer(reply, |_| {
                Err(error!(
                    TimedOut,
                    "`{environment}` did not answer `{}` within {timeout:?}", method.name
                ))
            }),
        })
    }
}

/// An event from elsewhere.
pub(super) struct Arrival {
    name: String,
    digest: u64,
    arguments: Buffer,
}

/// The way in, for any thread. It never blocks, so one slow host cannot hold up a transport.
#[derive(Clone)]
pub(crate) struct Gateway {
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

pub(super) struct Arrivals {
    pub(super) events: Receiver<Arrival>,
    gateway: Gateway,
}

impl Arrivals {
    pub(super) fn new(calls: CallSender, remote: Option<&dyn Remote>) -> Self {
        let (sender, events) = unbounded();
        let gateway = Gateway { calls, events: sender, backlog: Arc::default() };
        remote.inspect(|remote| remote.open(gateway.clone()));
        Self { events, gateway }
    }
}

impl Gateway {
    /// Returns whether it was taken.
    pub(crate) fn event(&self, name: &str, digest: u64, arguments: &[u8]) -> bool {
        if self.events.len() >= MAX_BACKLOG || !self.backlog.has_room() {
            return false;
        }
        self.backlog.bytes.fetch_add(arguments.len(), Ordering::Relaxed);
        let arrival = Arrival { name: name.to_owned(), digest, arguments: arguments.into() };
        let is_taken = self.events.send(arrival).is_ok();
        self.calls.wake();
        is_taken
    }

    pub(crate) fn call(&self, method: Term, arguments: &[u8], reply: Reply) {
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

impl Runtime {
    /// The next event from elsewhere that anybody here listens to.
    pub(super) fn next_arrival(&self) -> Option<(ItemId, Buffer)> {
        self.arrivals.events.try_iter().find_map(|Arrival { name, digest, arguments }| {
            self.arrivals.gateway.backlog.bytes.fetch_sub(arguments.len(), Ordering::Relaxed);
            let table = self.table.borrow();
            let item = table.find(&Key::new(Kind::Event, None, &name))?;
            table[item].rows(Role::Answers).first()?;
            if table[item].remote != Some(digest) || table[item].holds_handler {
                self.routes.remote.as_ref()?.lose(&format!(
                    "`{name}` has other types here, holds a `Handler`, or is not marked remote"
                ));
                return None;
            }
            Some((item, arguments))
        })
    }

    /// Calls a method of another environment, if `item` is one, and serves this one meanwhile.
    #[cold]
    pub(super) fn call_elsewhere(
        &self,
        item: ItemId,
        arguments: &[u8],
        reply: &mut Sink<'_>,
    ) -> Option<Status> {
        self.routes.call(
            item,
            arguments,
            reply,
            self.inbox.finish_notice(super::inbox::NO_TASK),
            |outcome, deadline| {
                self.holding_callers(deadline, || {
                    self.serve_until(deadline, || !outcome.is_empty())
                });
            },
        )
    }

    pub(super) fn call_from_elsewhere(
        &self,
        method: &Term,
        arguments: &[u8],
        reply: &mut Sink<'_>,
    ) -> Status {
        let (here, key) = (&self.here.address, method.key());
        let provider = method.scope.as_deref().unwrap_or_default();
        let found = {
            let table = self.table.borrow();
            let digest =
                |item: &Item| Some(item.callee.as_ref()?.digest.filter(|_| !item.holds_handler));
            table.find(&key).and_then(|item| Some((item, digest(&table[item])?)))
        };
        let refusal = match found {
            Some((item, Some(digest))) if digest == method.digest => {
                return self.call(item, arguments, reply);
            }
            Some((_, Some(_))) => error!(
                Mismatch,
                "{} and {provider} in `{here}` disagree about {key}\nhelp: build both against the same version of their contract",
                method.holder
            ),
            Some((_, None)) => {
                error!(
                    NotFound,
                    "{provider} in `{here}` has not marked {key} remote, or it holds a `Handler`"
                )
            }
            None if self.instance(provider).is_none() => {
                error!(Unavailable, "{provider} does not run in `{here}`")
            }
            None => error!(NotFound, "{provider} does not have {key} in `{here}`"),
        };
        answer(reply, |_| Err(refusal))
    }

    /// The feature within reach of `asker` that has `service` in another environment, and where.
    pub(super) fn provider_elsewhere(
        &self,
        asker: &Instance,
        service: &str,
        id: Option<&str>,
        address: Option<&str>,
    ) -> Option<Result<(String, String), Error>> {
        let mut places = Vec::new();
        for file in asker
            .neighbours
            .iter()
            .chain([&asker.file])
            .filter(|file| id.is_none_or(|id| id == file.manifest.id))
        {
            let is_meant = |name: &&str| {
                address
                    .map_or(*name != self.here.name(), |address| environment_of(address) == *name)
            };
            let environments = file.manifest.environment_names().filter(is_meant);
            let provides = file.manifest.contracts.provides.iter().any(|name| name == service);
            places.extend(environments.map(|name| {
                (provides, file.manifest.id.clone(), address.unwrap_or(name).to_owned())
            }));
        }
        // Where the asker has named a place, it is for the call to say what is missing there.
        if address.is_none() && id.is_none() || places.iter().any(|(provides, ..)| *provides) {
            places.retain(|(provides, ..)| *provides);
        }
        match (&places[..], address) {
            ([], None) => None,
            ([(_, provider, address)], _) => Some(Ok((provider.clone(), address.clone()))),
            ([], Some(address)) => {
                let error = error!(
                    NotFound,
                    "neither {} nor any of its dependencies lives in `{address}`",
                    asker.id()
                );
                Some(Err(asker.object(Objection::Absence, error)))
            }
            _ => Some(Err(error!(
                NotFound,
                "the service `{service}` could be that of {}\nhelp: name the environment with `service_in`",
                list(
                    places
                        .iter()
                        .map(|(_, provider, address)| format!("{provider} in `{address}`"))
                )
            ))),
        }
    }

    pub(super) fn add_route(&self, item: ItemId, address: &str, method: Term) {
        lock(&self.routes.known).insert(item, Arc::new((address.to_owned(), method)));
    }

    /// Tells the other environments what this one has marked remote.
    pub(super) fn announce(&self) {
        let Some(remote) = &self.routes.remote else { return };
        let table = self.table.borrow();
        let terms = table.items().filter_map(|(_, item)| {
            let (digest, row): (_, &Rc<_>) = (item.remote?, item.all_rows().next()?);
            // The scope of a method that is answered elsewhere is `provider@environment`.
            let scope = item
                .key
                .scope
                .as_ref()
                .and_then(|scope| scope.split('@').next())
                .map(str::to_owned);
            Some(Term {
                scope,
                name: item.key.name.clone(),
                digest,
                refined: item.signature()?.refined.clone(),
                holder: row.owner.id().to_owned(),
            })
        });
        remote.announce(terms.collect());
    }
}
