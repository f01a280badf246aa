//! One instance of an environment, as its leader keeps it: a thread, or a child that is restarted.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use rustix::net::sockopt::socket_peercred;

use super::{Assignment, Fleet, Mode, SUBCOMMAND, serve_as_member};
use crate::link::{self, Child, Hub, Wire, listen_privately, lock};
use crate::reload::Backoff;
use crate::resolve::Here;

pub(super) struct Outpost {
    pub(super) here: Here,
    pub(super) mode: Mode,
    /// Its address, its process if it has one, and whether it is up.
    pub(super) whereabouts: Mutex<(String, Option<u32>, bool)>,
    /// Each disconnects: when it is dismissed, and when it has ended for good.
    dismissed: (Mutex<Option<Sender<()>>>, Receiver<()>),
    ended: (Mutex<Option<Sender<()>>>, Receiver<()>),
}

/// The address of this process, and of the environments that share it.
pub(super) fn own_place() -> String {
    format!("process:{}", std::process::id())
}

impl Outpost {
    pub(super) fn new(here: Here, mode: Mode) -> Arc<Self> {
        let [dismissed, ended] =
            [bounded(0), bounded(0)].map(|(sender, receiver)| (Mutex::new(Some(sender)), receiver));
        Arc::new(Self {
            here,
            mode,
            whereabouts: Mutex::new((own_place(), None, false)),
            dismissed,
            ended,
        })
    }

    pub(super) fn place(&self) -> String {
        lock(&self.whereabouts).0.clone()
    }

    pub(super) fn start(self: Arc<Self>, fleet: Arc<Fleet>, hub: Arc<Hub>, wire: Arc<Wire>) {
        let is_running = lock(&self.ended.0).take();
        thread::spawn(move || {
            self.keep(&fleet, &hub, wire);
            drop(is_running);
        });
    }

    pub(super) fn dismiss(&self, hub: &Hub) {
        // Under the lock, so that it cannot be restarted in between.
        let mut is_wanted = lock(&self.dismissed.0);
        is_wanted.take();
        hub.dismiss(&self.here.address);
    }

    pub(super) fn wait(&self, patience: Duration) {
        if self.ended.1.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
            log::warn!(target: "plugyard", "the environment `{}` did not stop within {patience:?}", self.here.address);
        }
    }

    fn keep(&self, fleet: &Fleet, hub: &Hub, mut wire: Arc<Wire>) {
        let (address, limit, mut backoff) =
            (&self.here.address, fleet.orders.max_restarts, Backoff::default());
        loop {
            let start = Instant::now();
            let ending = self
                .run_once(fleet, hub, &wire)
                .unwrap_or_else(|error| format!("was dropped: {error}"));
            hub.mark_down(address, &wire);
            *lock(&self.whereabouts) = (String::new(), None, false);
            if lock(&self.dismissed.0).is_none() || fleet.controller.is_shutting_down() {
                return;
            }
            let Some(delay) = backoff.after(start, limit).filter(|_| self.mode == Mode::Forked)
            else {
                return log::error!(target: "plugyard", "the environment `{address}` {ending}, and stays down");
            };
            log::warn!(target: "plugyard", "the environment `{address}` {ending}; it starts again in {delay:?}");
            let _ = self.dismissed.1.recv_timeout(delay);
            let is_wanted = lock(&self.dismissed.0);
            if is_wanted.is_none() {
                return;
            }
            wire = hub.expect(address);
        }
    }

    /// Returns how it ended.
    fn run_once(&self, fleet: &Fleet, hub: &Hub, wire: &Arc<Wire>) -> io::Result<String> {
        let serve = |stream: &UnixStream, place, pid| {
            *lock(&self.whereabouts) = (place, pid, true);
            fleet.publish_topology();
            link::send(
                stream,
                &serde_json::to_string(&Assignment::new(fleet, self.here.clone()))?,
            )?;
            hub.serve(&self.here.address, wire, stream)
        };
        if self.mode == Mode::Forked {
            let (child, stream) = Child::spawn(SUBCOMMAND, Duration::from_secs(30), drop, || {})?;
            serve(&stream, format!("process:{}", child.id()), Some(child.id()))?;
            return Ok(child.end());
        }
        let (place, (near, far)) = match self.mode {
            Mode::NewServer => own_socket()?,
            _ => (own_place(), UnixStream::pair()?),
        };
        let build = fleet.orders.build;
        let member = thread::Builder::new()
            .name(self.here.address.clone())
            .stack_size(8 << 20)
            .spawn(move || serve_as_member(&far, build))?;
        serve(&near, place, None)?;
        drop(member.join());
        Ok("has ended".to_owned())
    }
}

/// A socket with an address, and the two ends of this process's own connection to it.
fn own_socket() -> io::Result<(String, (UnixStream, UnixStream))> {
    let (name, listener) = listen_privately()?;
    let near = UnixStream::connect_addr(&listener.local_addr()?)?;
    let is_own = |stream: &UnixStream| {
        socket_peercred(stream).is_ok_and(|peer| peer.pid == rustix::process::getpid())
    };
    let far = listener.incoming().find(|stream| stream.as_ref().map_or(true, is_own));
    Ok((
        format!("unix:@{name}"),
        (near, far.unwrap_or_else(|| Err(io::ErrorKind::NotConnected.into()))?),
    ))
}
