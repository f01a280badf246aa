//! The environments of one application: starts and stops them as each plan calls for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::Duration;

use plugyard_abi::Buffer;
use plugyard_common::process::Exit;
use plugyard_common::sync::lock;
use plugyard_common::text::{list, suggest};
use plugyard_common::{AsProblem, Error, ErrorKind, Problem, error, problem};
use plugyard_planner::resolve::{Layout, Location};
use plugyard_protocol::environment_of;
use plugyard_runtime::{Controller, EngineConfig, Remote};
use serde::Serialize;

use crate::child_environment::{ChildEnvironment, ChildOptions, Leader, own_place};
use crate::command::{Command, parse};
use crate::feed::Feed;
use crate::link::{CommandHandler, Hub, IsWanted, Nats, Node};
use crate::member::{FailedShutdown, MemberConfig, Overrides};
use crate::notification::{Reporter, Update};
use crate::options::ClusterOptions;

/// This host, and the environments that it has started or has found on NATS.
pub struct Cluster {
    /// What the operator has said about them.
    pub options: ClusterOptions,
    /// What they report.
    pub feed: Arc<Feed>,
    /// The way to this host.
    pub controller: Controller,
    pub(crate) node: Arc<Node>,
    pub(crate) overrides: Mutex<Overrides>,
    reporter: Reporter,
    child_options: ChildOptions,
    stop_timeout: Duration,
    is_strict: bool,
    hub: OnceLock<Arc<Hub>>,
    pub(crate) nats: OnceLock<Arc<Nats>>,
    state: Mutex<ClusterState>,
}

#[derive(Clone, Default)]
pub(crate) struct ClusterState {
    pub(crate) layout: Layout,
    pub(crate) children: BTreeMap<String, Arc<ChildEnvironment>>,
    /// The environments that the operator has stopped.
    pub(crate) stopped: BTreeSet<String>,
    /// The link to each browser environment.
    pub(crate) pages: BTreeMap<String, String>,
    pub(crate) build_problem: Option<Problem>,
    /// Why the application is to end with a failure.
    failure: Option<Problem>,
}

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum ClusterError<'a> {
    #[error("{} did not build\n{}", list(*crates), diagnostics.trim_end())]
    BuildFailed {
        crates: &'a [String],
        #[serde(skip)]
        diagnostics: &'a str,
    },
    #[error("the environment `{environment}` {exit}, and stays down")]
    EnvironmentDown { environment: &'a str, exit: &'a Exit },
}

impl AsProblem for ClusterError<'_> {}

impl Cluster {
    /// Makes a cluster, and connects the host that `config` describes to it.
    pub fn new(options: ClusterOptions, config: &mut EngineConfig) -> Arc<Self> {
        let (desired, controller) = (&config.desired, config.controller());
        let cluster = Arc::new_cyclic(|this: &Weak<Self>| {
            let node =
                Node::new(&desired.here.address, options.call_timeout, Box::new(this.clone()));
            let feed = Arc::new(Feed::new(node.clone(), controller.clone()));
            let own = feed.clone();
            Self {
                reporter: Reporter::new(&node.address, move |notification| {
                    own.publish(notification)
                }),
                child_options: ChildOptions {
                    max_restarts: desired.max_restarts,
                    watchdog: config.runtime.watchdog,
                    configure: options.configure.clone(),
                },
                options,
                feed,
                controller,
                node,
                overrides: Mutex::default(),
                stop_timeout: config.runtime.stop_timeout,
                is_strict: desired.is_strict,
                hub: OnceLock::new(),
                nats: OnceLock::new(),
                state: Mutex::default(),
            }
        });
        config.runtime.remote = Some(cluster.node.clone());
        cluster.reporter.report_changes(config);
        if cluster.options.has_dashboard {
            cluster.reporter.report_history(config);
        }
        let own = cluster.clone();
        config.on_layout.push(Box::new(move |layout| own.follow(layout)));
        cluster
    }

    /// Makes this host the leader, which starts the other environments of each plan.
    pub fn lead(&self, config: &mut EngineConfig) {
        lock(&self.overrides).crates.clone_from(&config.folders.crates);
        self.hub.get_or_init(|| Hub::new(self.node.clone()));
        self.reporter.report_events(config, true);
    }

    /// Makes this host run only its own environment.
    pub fn stand_alone(&self, config: &mut EngineConfig) {
        self.reporter.report_events(config, false);
    }

    /// Joins a NATS server, where this host finds the other environments.
    pub fn join(&self, url: &str, application: &str) -> Result<(), Error> {
        // This thread may be inside an async runtime, where another cannot block.
        let nats = thread::scope(|scope| {
            scope.spawn(|| Nats::join(url, application, self.node.clone())).join()
        });
        let nats = nats.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let nats = nats.map_err(|error| error!(Unavailable, "NATS cannot be joined: {error}"))?;
        self.nats.get_or_init(|| nats);
        Ok(())
    }

    /// Tells the dashboard that a build has begun.
    pub fn report_building(&self) {
        self.reporter.report(Update::Building);
    }

    /// Tells `status` and the dashboard how the latest build went.
    pub fn report_build(&self, failed: Vec<String>, diagnostics: String) {
        let error = ClusterError::BuildFailed { crates: &failed, diagnostics: &diagnostics };
        lock(&self.state).build_problem = (!failed.is_empty()).then(|| error.to_problem());
        self.reporter.report(Update::Built { failed, diagnostics });
    }

    /// Enters the browser environments into the topology.
    pub fn set_pages(&self, pages: BTreeMap<String, String>) {
        if std::mem::replace(&mut lock(&self.state).pages, pages.clone()) != pages {
            self.publish_topology();
        }
    }

    /// The address of each environment.
    pub fn topology(&self) -> BTreeMap<String, String> {
        self.node.topology()
    }

    /// Whether this host has started no other environment.
    pub fn is_alone(&self) -> bool {
        lock(&self.state).children.is_empty()
    }

    /// Shuts the other environments down, and says whether one of them has failed the application.
    pub fn shut_down(&self) -> Result<(), Error> {
        let children = std::mem::take(&mut lock(&self.state).children);
        self.stop(children.into_values().collect())();
        self.nats.get().inspect(|nats| nats.leave());
        self.node.report_losses();
        let failure = lock(&self.state).failure.take();
        failure.map_or(Ok(()), |failure| Err(problem::attach(ErrorKind::Failed, failure)))
    }

    pub(crate) fn snapshot(&self) -> ClusterState {
        lock(&self.state).clone()
    }

    /// The address of each environment, beginning with this host's.
    pub(crate) fn addresses(&self) -> Vec<String> {
        [&self.node.address].into_iter().chain(lock(&self.state).children.keys()).cloned().collect()
    }

    /// How many events and calls have passed between the environments that this host has started.
    pub(crate) fn traffic(&self) -> u64 {
        self.hub.get().map_or(0, |hub| hub.traffic())
    }

    pub(crate) fn start_environment(self: &Arc<Self>, name: &str) -> Result<(), Error> {
        self.instances_of(name)?;
        lock(&self.state).stopped.remove(name);
        self.sync_environments();
        Ok(())
    }

    pub(crate) fn stop_environment(&self, name: &str) -> Result<(), Error> {
        let instances = self.instances_of(name)?;
        lock(&self.state).stopped.insert(name.to_owned());
        self.stop(instances)();
        Ok(())
    }

    fn instances_of(&self, name: &str) -> Result<Vec<Arc<ChildEnvironment>>, Error> {
        let children = &lock(&self.state).children;
        let own: Vec<_> =
            children.values().filter(|own| own.here.name() == name).cloned().collect();
        if own.is_empty() {
            let help =
                suggest(name, BTreeSet::from_iter(children.values().map(|own| own.here.name())));
            return Err(error!(NotFound, "this host has not started `{name}`{help}"));
        }
        Ok(own)
    }

    fn follow(self: &Arc<Self>, layout: &Layout) {
        if std::mem::replace(&mut lock(&self.state).layout, layout.clone()) != *layout {
            self.options.warn_of_unknown_names(layout);
        }
        self.sync_environments();
    }

    /// Stops the environments that are not in the layout. Starts those that are in it, and are missing or
    /// have ended for good.
    fn sync_environments(self: &Arc<Self>) {
        let Some(hub) = self.hub.get().filter(|_| !self.controller.is_shutting_down()) else {
            return;
        };
        let mut state = lock(&self.state);
        let ClusterState { layout, children, stopped, .. } = &mut *state;
        let mut wanted = self.options.instances_to_start(layout);
        let is_stale = |address: &String, child: &mut Arc<ChildEnvironment>| {
            wanted.get(address).is_none_or(|(here, _)| *here != child.here)
                || child.is_over() && !stopped.contains(environment_of(address))
        };
        let gone: Vec<_> = children.extract_if(.., is_stale).map(|(_, child)| child).collect();
        wanted.retain(|address, _| !children.contains_key(address));
        if gone.is_empty() && wanted.is_empty() {
            return;
        }
        if !gone.is_empty() {
            thread::spawn(self.stop(gone));
        }
        // Each has a connection to write to before any of them starts, so that none misses another's first
        // events.
        let new = wanted.into_values().map(|(here, mode)| {
            stopped.remove(here.name());
            (
                hub.expect(&here.address),
                ChildEnvironment::new(here, mode, self.child_options.clone()),
            )
        });
        for (connection, child) in new.collect::<Vec<_>>() {
            children.insert(child.here.address.clone(), child.clone());
            child.start(self.clone(), hub.clone(), connection);
        }
        drop(state);
        self.publish_topology();
    }

    /// Tells the children to shut down, and returns a function that waits until they have.
    fn stop(&self, children: Vec<Arc<ChildEnvironment>>) -> impl FnOnce() + Send + use<> {
        self.hub.get().inspect(|hub| children.iter().for_each(|child| child.stop(hub)));
        let timeout = self.stop_timeout.saturating_mul(3);
        move || children.iter().for_each(|child| child.wait(timeout))
    }
}

impl Leader for Cluster {
    fn node(&self) -> &Node {
        &self.node
    }

    fn member_config(&self, here: Location) -> MemberConfig {
        let ClusterOptions { call_timeout, has_dashboard, .. } = self.options;
        let (host_options, overrides) =
            (self.options.host_options.clone(), lock(&self.overrides).clone());
        MemberConfig {
            here,
            host_options,
            overrides,
            call_timeout,
            interest: self.feed.interest(),
            has_dashboard,
        }
    }

    fn is_shutting_down(&self) -> bool {
        self.controller.is_shutting_down()
    }

    fn publish_topology(&self) {
        // The lock is held, so that an older topology cannot overtake a newer one.
        let (state, here) = (lock(&self.state), &self.node.address);
        let own = self.node.topology().remove(here).unwrap_or_else(own_place);
        let others =
            state.children.iter().map(|(address, own)| (address.clone(), own.placement().place));
        self.node
            .set_topology(others.chain(state.pages.clone()).chain([(here.clone(), own)]).collect());
        drop(state);
        self.reporter.report(Update::Changed);
    }

    fn on_child_exit(&self, environment: &str, exit: &Exit) {
        let error = ClusterError::EnvironmentDown { environment, exit };
        if self.is_strict {
            let failure = problem::render(&error, format_args!("the host is strict, and {error}"));
            lock(&self.state).failure.get_or_insert(failure);
            return self.controller.shutdown();
        }
        log::error!(target: "plugyard", "{error}\nhelp: replace the plugin at fault, or `plugyard enable` it");
    }
}

impl CommandHandler for Weak<Cluster> {
    fn handle_command(
        &self,
        node: &Node,
        command: &[u8],
        is_wanted: IsWanted<'_>,
    ) -> Result<Buffer, Error> {
        let cluster =
            self.upgrade().ok_or_else(|| error!(Unavailable, "the host has shut down"))?;
        let command = parse(command)?;
        if let Command::Shutdown { failure: Some(failure) } = &command {
            lock(&cluster.state).failure.get_or_insert(failure.clone());
        }
        Ok(command.answer(&cluster.controller, node, is_wanted))
    }

    fn handle_note(&self, note: &[u8]) {
        let Some(cluster) = self.upgrade() else { return };
        if let Ok(notification) = parse(note) {
            cluster.feed.publish(notification);
        } else if let Ok(FailedShutdown { failure }) = parse(note) {
            lock(&cluster.state).failure.get_or_insert(failure);
        }
    }
}
