//! One instance of an environment, as its leader keeps it: a thread, or a child that is restarted.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, bounded};

use super::{Assignment, Fleet, Mode, SUBCOMMAND, liveness, serve_as_member};
use crate::link::{self, Child, Hub, Wire, connections_of, listen_privately};
use crate::reload::Backoff;
use crate::resolve::Here;
use crate::sync::lock;

pub(super) struct Outpost {
    pub(super) here: Here,
    pub(super) mode: Mode,
    whereabouts: Mutex<Whereabouts>,
    /// Each disconnects: when it is dismissed, and when it has ended for good.
    dismissed: (Mutex<Option<Sender<()>>>, Receiver<()>),
    ended: (Mutex<Option<Sender<()>>>, Receiver<()>),
}

#[derive(Clone, Default)]
pub(super) struct Whereabouts {
    /// Its entry in the topology.
    pub(super) place: String,
    pub(super) child: Weak<Child>,
    pub(super) is_up: bool,
}

/// The address of this process, and of the environments that share it.
pub(super) fn own_place() -> String {
    format!("process:{}", std::process::id())
}

impl Outpost {
    pub(super) fn new(here: Here, mode: Mode) -> Arc<Self> {
        let [dismissed, ended] =
            [bounded(0), bounded(0)].map(|(sender, receiver)| (Mutex::new(Some(sender)), receiver));
        let whereabouts = Whereabouts { place: own_place(), ..Whereabouts::default() }.into();
        Arc::new(Self { here, mode, whereabouts, dismissed, ended })
    }

    pub(super) fn whereabouts(&self) -> Whereabouts {
        lock(&self.whereabouts).clone()
    }

    pub(super) fn start(self: Arc<Self>, fleet: Arc<Fleet>, hub: Arc<Hub>, wire: Arc<Wire>) {
        let is_running = lock(&self.ended.0).take();
        thread::spawn(move || {
            let last_words = self.keep(&fleet, &hub, wire);
            drop(is_running);
            last_words.into_iter().for_each(|ending| fleet.mourn(&self.here.address, &ending));
        });
    }

    pub(super) fn dismiss(&self, hub: &Hub) {
        // Under the lock, so that it cannot be restarted in between.
        let mut is_wanted = lock(&self.dismissed.0);
        if is_wanted.take().is_some() {
            hub.dismiss(&self.here.address);
        }
    }

    /// Whether it is down or on its way there, and will not start again by itself.
    pub(super) fn is_over(&self) -> bool {
        [&self.dismissed.1, &self.ended.1]
            .iter()
            .any(|sign| sign.try_recv() == Err(TryRecvError::Disconnected))
    }

    /// For after it is dismissed. A child that outstays `patience` is killed.
    pub(super) fn wait(&self, patience: Duration) {
        if self.ended.1.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
            let address = &self.here.address;
            log::warn!(target: "plugyard", "the environment `{address}` did not stop within {patience:?}");
            if let Some(child) = self.whereabouts().child.upgrade() {
                child.kill(None);
            }
        }
    }

    /// Returns how it last ended, if that was not asked for.
    fn keep(&self, fleet: &Fleet, hub: &Hub, mut wire: Arc<Wire>) -> Option<String> {
        let (address, limit, mut backoff) =
            (&self.here.address, fleet.orders.max_restarts, Backoff::default());
        loop {
            let start = Instant::now();
            let ending = self
                .run_once(fleet, hub, &wire)
                .unwrap_or_else(|error| format!("was dropped: {error}"));
            hub.mark_down(address, &wire);
            *lock(&self.whereabouts) = Whereabouts::default();
            fleet.publish_topology();
            if self.is_over() || fleet.controller.is_shutting_down() {
                return None;
            }
            let Some(delay) = backoff.after(start, limit).filter(|_| self.mode == Mode::Forked)
            else {
                return Some(ending);
            };
            log::warn!(target: "plugyard", "the environment `{address}` {ending}; it starts again in {delay:?}");
            let _ = self.dismissed.1.recv_timeout(delay);
            let is_wanted = lock(&self.dismissed.0);
            is_wanted.as_ref()?;
            wire = hub.expect(address);
        }
    }

    /// Returns how it ended.
    fn run_once(&self, fleet: &Fleet, hub: &Hub, wire: &Arc<Wire>) -> io::Result<String> {
        let serve = |stream: &UnixStream, place, child| {
            *lock(&self.whereabouts) = Whereabouts { place, child, is_up: true };
            fleet.publish_topology();
            link::send(
                stream,
                &serde_json::to_string(&Assignment::new(fleet, self.here.clone()))?,
            )?;
            hub.serve(&self.here.address, wire, stream)
        };
        if self.mode == Mode::Forked {
            let (child, stream) = Child::spawn(SUBCOMMAND, Duration::from_secs(30), drop, || {})?;
            let child = Arc::new(child);
            let (is_running, running) = bounded(0);
            let (address, watchdog) = (&self.here.address, fleet.orders.watchdog);
            thread::scope(|scope| {
                scope.spawn(|| liveness::watch(&fleet.node, address, &child, watchdog, &running));
                let _is_running = is_running;
                let served =
                    serve(&stream, format!("process:{}", child.id()), Arc::downgrade(&child));
                hub.mark_down(address, wire);
                served
            })?;
            return Ok(child.end());
        }
        let own = (self.mode == Mode::NewServer).then(listen_privately).transpose()?;
        let (place, (near, far)) = match &own {
            Some((name, listener)) => (format!("unix:@{name}"), connect_to_self(listener)?),
            None => (own_place(), UnixStream::pair()?),
        };
        let build = fleet.orders.build;
        let member = thread::Builder::new()
            .name(self.here.address.clone())
            .stack_size(8 << 20)
            .spawn(move || serve_as_member(&far, build))?;
        serve(&near, place, Weak::new())?;
        drop(member.join());
        Ok("has ended".to_owned())
    }
}

fn connect_to_self(listener: &UnixListener) -> io::Result<(UnixStream, UnixStream)> {
    let near = UnixStream::connect_addr(&listener.local_addr()?)?;
    let far = connections_of(rustix::process::getpid(), listener).next();
    Ok((near, far.ok_or(io::ErrorKind::NotConnected)?))
}
