//! How what is marked remote goes out to other environments.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use plugyard_abi::{Buffer, Sink, Status};
use plugyard_common::sync::lock;
use plugyard_common::{Error, error};
use plugyard_protocol::{Encoder, answer};

use crate::chain::Chain;
use crate::gateway::{Gateway, RemoteCall};
use crate::item::{ItemId, RemoteItem};
use crate::reply::{Reply, reply_channel};
use crate::table::Table;

/// The other environments, as one host reaches them.
pub trait Remote: Send + Sync {
    /// The host can be reached through `gateway` from now on.
    fn open(&self, gateway: Gateway);
    /// Calls a method there. Returns a number for `forget`.
    fn call(&self, environment: &str, call: RemoteCall<'_>, reply: Reply) -> u64;
    /// Nobody waits for this call any more. If it has no answer yet, it is cancelled.
    fn forget(&self, call: u64);
    /// How long a call is waited for.
    fn timeout(&self) -> Duration;
    /// Sends an event to all of them.
    fn publish(&self, event: &str, digest: u64, arguments: &[u8]);
    /// All that this host has marked remote.
    fn announce(&self, items: Vec<RemoteItem>);
    /// An event has come, and could not be delivered.
    fn lose(&self, why: &str);
    /// The address of each.
    fn topology(&self) -> BTreeMap<String, String>;
}

/// Where a method is answered.
pub(crate) struct Route {
    environment: String,
    method: RemoteItem,
}

impl Route {
    pub(crate) fn timed_out(&self, timeout: Duration) -> Error {
        let Self { environment, method } = self;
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

    pub(crate) fn add(&self, item: ItemId, address: &str, method: RemoteItem) {
        lock(&self.known).insert(item, Arc::new(Route { environment: address.to_owned(), method }));
    }

    /// Tells the other environments what this one has marked remote.
    pub(crate) fn announce(&self, table: &Table) {
        let Some(remote) = &self.remote else { return };
        let items = table.items().filter_map(|(_, item)| {
            let (digest, row): (_, &Rc<_>) = (item.remote?, item.all_rows().next()?);
            // The scope of a method that is answered elsewhere is `provider@environment`.
            let scope = item
                .key
                .scope
                .as_ref()
                .and_then(|scope| scope.split('@').next())
                .map(str::to_owned);
            Some(RemoteItem {
                scope,
                name: item.key.name.clone(),
                digest,
                refined: item.signature()?.refined.clone(),
                holder: row.owner.id().to_owned(),
            })
        });
        remote.announce(items.collect());
    }

    pub(crate) fn get(&self, item: ItemId) -> Option<Arc<Route>> {
        lock(&self.known).get(&item).cloned()
    }

    /// Sends a call. Returns its number, and how long to wait for it.
    pub(crate) fn start(
        &self,
        Route { environment, method }: &Route,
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
        Ok((remote.call(environment, call, reply), timeout))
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

/// Passes an outcome on, unless it is too large for the sink.
pub fn relay(status: Status, bytes: &[u8], reply: &mut Sink<'_>) -> Status {
    match answer(reply, |reply| Ok(Encoder::new(reply).put_encoded(bytes)?)) {
        Status::OK => status,
        too_large => too_large,
    }
}
