//! One instance of an environment, as its leader keeps it: a thread, or a child that is restarted.

use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, bounded};
use plugyard_common::process::Exit;
use plugyard_common::sync::lock;
use plugyard_loader::platform::ipc::{self, Listener, Stream};
use plugyard_planner::Backoff;
use plugyard_planner::resolve::Location;

use crate::link::{Connection, Hub, Node, send};
use crate::liveness;
use crate::member::{MemberConfig, serve_as_member};
use crate::options::{Configure, Mode};
use crate::supervisor::{Child, Role, connections_of};

/// The host that has started an environment.
pub(crate) trait Leader: Send + Sync {
    fn node(&self) -> &Node;
    fn member_config(&self, here: Location) -> MemberConfig;
    fn is_shutting_down(&self) -> bool;
    /// An environment has come up or gone down.
    fn publish_topology(&self);
    /// An environment has ended, and is not started again by itself.
    fn on_child_exit(&self, address: &str, exit: &Exit);
}

/// How the leader treats each of its environments.
#[derive(Clone)]
pub(crate) struct ChildOptions {
    pub(crate) max_restarts: u32,
    pub(crate) watchdog: Duration,
    pub(crate) configure: Configure,
}

pub(crate) struct ChildEnvironment {
    pub(crate) here: Location,
    pub(crate) mode: Mode,
    options: ChildOptions,
    placement: Mutex<Placement>,
    /// Each disconnects: when it is told to stop, and when it has ended for good.
    stopped: (Mutex<Option<Sender<()>>>, Receiver<()>),
    ended: (Mutex<Option<Sender<()>>>, Receiver<()>),
}

#[derive(Clone, Default)]
pub(crate) struct Placement {
    /// Its entry in the topology.
    pub(crate) place: String,
    pub(crate) child: Weak<Child>,
    pub(crate) is_up: bool,
}

/// The address of this process, and of the environments that share it.
pub(crate) fn own_place() -> String {
    format!("process:{}", std::process::id())
}

impl ChildEnvironment {
    pub(crate) fn new(here: Location, mode: Mode, options: ChildOptions) -> Arc<Self> {
        let [stopped, ended] =
            [bounded(0), bounded(0)].map(|(sender, receiver)| (Mutex::new(Some(sender)), receiver));
        let placement = Placement { place: own_place(), ..Placement::default() }.into();
        Arc::new(Self { here, mode, options, placement, stopped, ended })
    }

    pub(crate) fn placement(&self) -> Placement {
        lock(&self.placement).clone()
    }

    pub(crate) fn start(
        self: Arc<Self>,
        leader: Arc<dyn Leader>,
        hub: Arc<Hub>,
        connection: Arc<Connection>,
    ) {
        let is_running = lock(&self.ended.0).take();
        thread::spawn(move || {
            let exit = self.keep_running(&*leader, &hub, connection);
            drop(is_running);
            exit.inspect(|exit| leader.on_child_exit(&self.here.address, exit));
        });
    }

    pub(crate) fn stop(&self, hub: &Hub) {
        // The lock is held, so that it cannot be restarted in between.
        let mut is_wanted = lock(&self.stopped.0);
        if is_wanted.take().is_some() {
            hub.stop(&self.here.address);
        }
    }

    /// Whether it is down or on its way there, and will not start again by itself.
    pub(crate) fn is_over(&self) -> bool {
        [&self.stopped.1, &self.ended.1]
            .iter()
            .any(|sign| sign.try_recv() == Err(TryRecvError::Disconnected))
    }

    /// Waits for it to end, after it has been told to stop. A child that takes longer than `timeout` is
    /// killed.
    pub(crate) fn wait(&self, timeout: Duration) {
        if self.ended.1.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout) {
            let address = &self.here.address;
            log::warn!(target: "plugyard", "the environment `{address}` did not stop within {timeout:?}");
            if let Some(child) = self.placement().child.upgrade() {
                child.kill(None);
            }
        }
    }

    /// Returns how it last ended, if that was not asked for.
    fn keep_running(
        &self,
        leader: &dyn Leader,
        hub: &Hub,
        mut connection: Arc<Connection>,
    ) -> Option<Exit> {
        let (address, limit, mut backoff) =
            (&self.here.address, self.options.max_restarts, Backoff::default());
        loop {
            let start = Instant::now();
            let exit = self
                .run_once(leader, hub, &connection)
                .unwrap_or_else(|error| Exit::Dropped(error.to_string()));
            hub.mark_down(address, &connection);
            *lock(&self.placement) = Placement::default();
            leader.publish_topology();
            if self.is_over() || leader.is_shutting_down() {
                return None;
            }
            let Some(delay) =
                backoff.after(start.elapsed(), limit).filter(|_| self.mode == Mode::Forked)
            else {
                return Some(exit);
            };
            log::warn!(target: "plugyard", "the environment `{address}` {exit}; it starts again in {delay:?}");
            let _ = self.stopped.1.recv_timeout(delay);
            let is_wanted = lock(&self.stopped.0);
            is_wanted.as_ref()?;
            connection = hub.expect(address);
        }
    }

    /// Returns how it ended.
    fn run_once(
        &self,
        leader: &dyn Leader,
        hub: &Hub,
        connection: &Arc<Connection>,
    ) -> io::Result<Exit> {
        let serve = |stream: &Stream, place, child| {
            *lock(&self.placement) = Placement { place, child, is_up: true };
            leader.publish_topology();
            send(stream, &serde_json::to_string(&leader.member_config(self.here.clone()))?)?;
            hub.serve(&self.here.address, connection, stream)
        };
        if self.mode == Mode::Forked {
            let (child, stream) =
                Child::spawn(Role::ForkedEnvironment, None, Duration::from_secs(30), drop, || {})?;
            let child = Arc::new(child);
            let (is_running, running) = bounded(0);
            let (address, watchdog) = (&self.here.address, self.options.watchdog);
            thread::scope(|scope| {
                scope.spawn(|| liveness::watch(leader.node(), address, &child, watchdog, &running));
                let _is_running = is_running;
                let served =
                    serve(&stream, format!("process:{}", child.id()), Arc::downgrade(&child));
                hub.mark_down(address, connection);
                served
            })?;
            return Ok(child.end());
        }
        let own = (self.mode == Mode::NewServer).then(ipc::listen_privately).transpose()?;
        let (place, (near, far)) = match &own {
            Some((name, listener)) => {
                (ipc::private_address(name), connect_to_self(name, listener)?)
            }
            None => (own_place(), ipc::pair()?),
        };
        let configure = self.options.configure.clone();
        let member = thread::Builder::new()
            .name(self.here.address.clone())
            .stack_size(8 << 20)
            .spawn(move || serve_as_member(&far, &configure))?;
        serve(&near, place, Weak::new())?;
        drop(member.join());
        Ok(Exit::Unknown)
    }
}

fn connect_to_self(name: &str, listener: &Listener) -> io::Result<(Stream, Stream)> {
    let near = ipc::connect_privately(name)?;
    let far = connections_of(std::process::id(), listener).next();
    Ok((near, far.ok_or(io::ErrorKind::NotConnected)?))
}
