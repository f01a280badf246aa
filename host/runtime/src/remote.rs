//! How what is marked remote goes out to other environments.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use plugyard_abi::{Buffer, Sink, Status};
use plugyard_common::sync::lock;
use plugyard_common::{Error, error};
use plugyard_protocol::compat::Part;
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{Encoder, answer};

use crate::chain::Chain;
use crate::gateway::{Gateway, RemoteCall};
use crate::item::{Digest, ItemId, RemoteItem, digest};
use crate::reply::{Reply, reply_channel};
use crate::table::{Item, Role, Row, Rows, Table};

/// The other environments, as one host reaches them.
pub trait Remote: Send + Sync {
    /// The host can be reached through `gateway` from now on.
    fn open(&self, gateway: Gateway);
    /// Calls a method there. Returns a number for `forget`.
    fn call(&self, environment: &str, call: RemoteCall<'_>, types: &Signature, reply: Reply)
    -> u64;
    /// Nobody waits for this call any more. If it has no answer yet, it is cancelled.
    fn forget(&self, call: u64);
    /// Lets the main thread, which is about to sleep unless it `has_work`, take in the next message
    /// itself. Returns whether it is to look for work again, and `false` if it is to sleep after all.
    fn wait(&self, has_work: &mut dyn FnMut() -> bool, deadline: Option<Instant>) -> bool;
    /// Ends such a wait, since the main thread has been given work.
    fn interrupt(&self);
    /// How long a call is waited for.
    fn timeout(&self) -> Duration;
    /// Sends an event to all of them.
    fn publish(&self, event: &str, digest: Digest, arguments: &[u8]);
    /// All that this host has marked remote.
    fn announce(&self, items: Vec<RemoteItem>);
    /// The types that another environment has announced under this name and digest.
    fn types_of(&self, name: &str, digest: Digest) -> Option<Arc<Signature>>;
    /// An event has come, and could not be delivered.
    fn lose(&self, why: &str);
    /// The address of each.
    fn topology(&self) -> BTreeMap<String, String>;
}

/// Where a method is answered.
pub(crate) struct Route {
    environment: String,
    method: RemoteItem,
    signature: Signature,
}

impl Route {
    pub(crate) fn timed_out(&self, timeout: Duration) -> Error {
        let Self { environment, method, .. } = self;
        error!(TimedOut, "`{environment}` did not answer `{}` within {timeout:?}", method.name)
    }
}

/// The methods that are answered elsewhere. Any thread calls them without the main thread's help.
#[derive(Default)]
pub(crate) struct Routes {
    pub(crate) remote: Option<Arc<dyn Remote>>,
    known: Mutex<HashMap<ItemId, Arc<Route>>>,
}

impl Routes {
    pub(crate) fn new(remote: Option<Arc<dyn Remote>>) -> Self {
        Self { remote, ..Self::default() }
    }

    pub(crate) fn add(
        &self,
        item: ItemId,
        address: &str,
        method: RemoteItem,
        signature: Signature,
    ) {
        lock(&self.known)
            .insert(item, Arc::new(Route { environment: address.to_owned(), method, signature }));
    }

    pub(crate) fn get(&self, item: ItemId) -> Option<Arc<Route>> {
        lock(&self.known).get(&item).cloned()
    }

    /// Sends a call. Returns its number, and how long to wait for it.
    pub(crate) fn start(
        &self,
        Route { environment, method, signature }: &Route,
        (arguments, chain): (&[u8], Chain),
        timeout: Option<Duration>,
        reply: Reply,
    ) -> Result<(u64, Duration), Error> {
        let remote = self.remote.as_ref().ok_or_else(|| {
            error!(Unavailable, "this host runs no other environment, such as `{environment}`")
        })?;
        let timeout = timeout.unwrap_or(remote.timeout());
        let call = RemoteCall {
            method: method.clone(),
            arguments,
            chain: Some(chain.id),
            timeout: Some(timeout),
        };
        Ok((remote.call(environment, call, signature, reply), timeout))
    }

    pub(crate) fn forget(&self, call: u64) {
        self.remote.as_ref().inspect(|remote| remote.forget(call));
    }

    /// Makes the call, if `item` is answered elsewhere. `wait` returns once there is an outcome, or
    /// at the deadline; `wake` is called when there is.
    pub(crate) fn call(
        &self,
        item: ItemId,
        input: (&[u8], Chain),
        reply: &mut Sink<'_>,
        wake: impl FnOnce() + Send + 'static,
        wait: impl FnOnce(&Receiver<(Status, Buffer)>, Option<Instant>),
    ) -> Option<Status> {
        let (route, (send, outcome)) = (self.get(item)?, reply_channel());
        let done: Reply = Box::new(move |status, bytes| {
            send(status, bytes);
            wake();
        });
        let answered = self.start(&route, input, None, done).and_then(|(call, timeout)| {
            wait(&outcome, Instant::now().checked_add(timeout));
            self.forget(call);
            outcome.try_recv().map_err(|_| route.timed_out(timeout))
        });
        Some(match answered {
            Ok((status, bytes)) => relay(status, &bytes, reply),
            Err(error) => answer(reply, |_| Err(error)),
        })
    }
}

/// Tells the other environments what this one has marked remote.
pub(crate) fn announce(remote: &dyn Remote, table: &Table) {
    let mut terms = Vec::new();
    for (_, item) in table.items().filter(|(_, item)| item.remote.is_some()) {
        // The scope of a method that is answered elsewhere begins with `provider@`.
        let (scope, mut seen) =
            (item.key.scope.as_ref().and_then(|own| own.split('@').next()), HashSet::new());
        let distinct =
            item.parts().filter(|&(_, part, version)| seen.insert((part, Rc::as_ptr(version))));
        terms.extend(distinct.filter_map(|(row, part, version)| {
            let term = RemoteItem::new(scope, &item.key.name, version.digest?, row.owner.id());
            Some(RemoteItem { types: Some((part, version.signature().clone()).into()), ..term })
        }));
    }
    table.has_unannounced.set(false);
    remote.announce(terms);
}

/// Sends an event to the other environments, in the types of its sender.
pub(crate) fn publish(
    remote: &dyn Remote,
    table: &Table,
    event: &Item,
    sender: &str,
    arguments: &[u8],
) {
    if table.has_unannounced.get() {
        announce(remote, table);
    }
    let own = || {
        let row = event.rows(Role::Uses).iter().find(|row| row.owner.id() == sender);
        row.map_or_else(|| digest(event.signature()?), |row| row.entry.version.as_ref()?.digest)
    };
    if let Some(digest) = event.is_mixed().then(own).flatten().or(event.remote) {
        remote.publish(&event.key.name, digest, arguments);
    }
}

/// The listeners that can read an event which has come with this digest. It is lost to any other.
pub(crate) fn listeners_for(remote: &dyn Remote, event: &Item, digest: Digest) -> Rows {
    let (name, listeners) = (&event.key.name, event.rows(Role::Answers));
    let differs = |row: &Rc<Row>| {
        row.entry
            .version
            .as_ref()
            .is_some_and(|own| !own.digest.is_some_and(|own| own.matches(digest)))
    };
    if !listeners.iter().any(differs) {
        return listeners.clone();
    }
    let (theirs, mut first_misfit) = (remote.types_of(name, digest), None);
    let fits = |row: &&Rc<Row>| {
        let Some(version) = row.entry.version.as_ref().filter(|_| differs(row)) else {
            return true;
        };
        let id = row.owner.id();
        let misfit =
            version.misfit_with(Part::Sender, digest, theirs.as_deref(), ["its sender", id]);
        row.owner.link.meet_other_types();
        misfit
            .map(|why| {
                first_misfit.get_or_insert(format!("`{name}` has other types in {id}\n{why}"))
            })
            .is_none()
    };
    let fitting = Rc::new(listeners.iter().filter(fits).cloned().collect());
    first_misfit.inspect(|why| remote.lose(why));
    fitting
}

/// Passes an outcome on, unless it is too large for the sink.
pub fn relay(status: Status, bytes: &[u8], reply: &mut Sink<'_>) -> Status {
    match answer(reply, |reply| Ok(Encoder::new(reply).put_encoded(bytes)?)) {
        Status::OK => status,
        too_large => too_large,
    }
}
