//! The main host as the relay between the environments that it has started.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use plugyard_abi::Status;
use plugyard_common::sync::lock;
use plugyard_common::{Error, error};
use plugyard_loader::platform::ipc::Stream;
use plugyard_protocol::{Raw, environment_of};
use plugyard_runtime::fail;

use super::connection::Connection;
use super::node::{Body, EVERYONE, Envelope, Node, Transport};
use super::reader::Reader;

pub(crate) struct Hub {
    node: Arc<Node>,
    state: Mutex<State>,
    /// How many events and calls have passed.
    traffic: AtomicU64,
}

#[derive(Default)]
struct State {
    /// With no connection while it is down.
    peers: BTreeMap<String, Option<Arc<Connection>>>,
    /// Who is to answer each caller's call.
    in_flight: HashMap<(String, u64), Arc<Connection>>,
    /// How many calls each multi environment has had.
    turns: HashMap<String, usize>,
}

impl Hub {
    pub(crate) fn new(node: Arc<Node>) -> Arc<Self> {
        let hub = Arc::new(Self { node, state: Mutex::default(), traffic: AtomicU64::new(0) });
        hub.node.attach(hub.clone());
        hub
    }

    /// Keeps messages for a peer that is about to start.
    pub(crate) fn expect(&self, address: &str) -> Arc<Connection> {
        let connection = Arc::<Connection>::default();
        lock(&self.state).peers.insert(address.to_owned(), Some(connection.clone()));
        connection
    }

    /// Tells a peer to shut down, for good.
    pub(crate) fn stop(&self, address: &str) {
        lock(&self.state).peers.remove(address).flatten().inspect(|connection| connection.close());
    }

    /// Relays for a peer until it is gone.
    pub(crate) fn serve(
        &self,
        address: &str,
        connection: &Arc<Connection>,
        stream: &Stream,
    ) -> io::Result<()> {
        let relay = |envelope: &Envelope<'_>| self.deliver(&self.node, envelope);
        connection.exchange(stream, &self.node, relay, || self.mark_down(address, connection))
    }

    /// Fails the calls that the peer has yet to answer, and counts the events that it never got.
    pub(crate) fn mark_down(&self, address: &str, connection: &Arc<Connection>) {
        connection.abandon(&self.node);
        let mut state = lock(&self.state);
        state.peers.get_mut(address).map(|own| own.take_if(|own| Arc::ptr_eq(own, connection)));
        let orphans: Vec<_> =
            state.in_flight.extract_if(|_, callee| Arc::ptr_eq(callee, connection)).collect();
        drop(state);
        for ((caller, id), _) in orphans {
            self.refuse(
                &caller,
                id,
                error!(Unavailable, "`{address}` was disconnected before it answered"),
            );
        }
    }

    pub(crate) fn traffic(&self) -> u64 {
        self.traffic.load(Ordering::Acquire)
    }

    fn refuse(&self, caller: &str, id: u64, error: Error) {
        fail(error, |Status(status), message| {
            let body = Body::Reply { id, status, reply: Raw(message), origin: None };
            drop(self.send(&Envelope { from: &self.node.address, to: caller, body }));
        });
    }

    fn broadcast(&self, envelope: &Envelope<'_>) {
        let peers = lock(&self.state).peers.clone();
        for (address, connection) in peers.iter().filter(|(address, _)| *address != envelope.from) {
            let sent = connection.as_ref().map_or_else(
                || Err(error!(Unavailable, "it is down")),
                |connection| connection.send(envelope),
            );
            if let (Err(error), Body::Event { .. }) = (sent, &envelope.body) {
                self.node.count_lost(1, &format!("`{address}`: {error}"));
            }
        }
        if envelope.from != self.node.address {
            self.node.receive(envelope);
        }
    }
}

impl Transport for Hub {
    fn readers(&self) -> Vec<Arc<Reader>> {
        lock(&self.state)
            .peers
            .values()
            .flatten()
            .flat_map(|connection| connection.readers())
            .collect()
    }

    fn deliver(&self, _: &Node, envelope: &Envelope<'_>) {
        if let Err(error) = self.send(envelope)
            && let Body::Call { id, .. } | Body::Command { id, .. } = envelope.body
        {
            self.refuse(envelope.from, id, error);
        }
    }

    fn send(&self, envelope: &Envelope<'_>) -> Result<(), Error> {
        let &Envelope { from, to, ref body } = envelope;
        self.traffic.fetch_add(
            matches!(body, Body::Event { .. } | Body::Call { .. }).into(),
            Ordering::AcqRel,
        );
        if let Body::Reply { id, .. } = *body {
            lock(&self.state).in_flight.remove(&(to.to_owned(), id));
        }
        if to == EVERYONE {
            self.broadcast(envelope);
            return Ok(());
        }
        if to == self.node.address {
            self.node.receive(envelope);
            return Ok(());
        }
        let State { peers, in_flight, turns } = &mut *lock(&self.state);
        let meant =
            peers.iter().filter(|(address, _)| *address == to || environment_of(address) == to);
        let up: Vec<_> = meant.filter_map(|(_, connection)| connection.as_ref()).collect();
        let connection = match up[..] {
            [] => return Err(error!(Unavailable, "`{to}` is not running")),
            [only] => only,
            _ => {
                up[*turns.entry(to.to_owned()).and_modify(|turn| *turn += 1).or_default()
                    % up.len()]
            }
        };
        connection.send(envelope)?;
        if let Body::Call { id, .. } | Body::Command { id, .. } = *body {
            in_flight.insert((from.to_owned(), id), connection.clone());
        }
        Ok(())
    }
}
