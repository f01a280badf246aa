//! The environments of one application: starts them as the plan calls for, and speaks for them all.

mod command;
mod feed;
mod liveness;
mod member;
mod news;
mod operate;
mod orders;
mod outpost;
mod overview;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;

pub(crate) use feed::{Subscription, Topic};
pub(crate) use member::{Assignment, SUBCOMMAND, serve_as_member};
pub(crate) use news::{News, Reporter, report_log};
pub(crate) use orders::{Mode, Orders};
use outpost::Outpost;
use plugyard_api::Error;
use plugyard_protocol::environment_of;

use crate::control::Selection;
use crate::link::{Hub, Nats, Node};
use crate::reload::LooseLibrary;
use crate::resolve::Layout;
use crate::runtime::{Interest, Remote};
use crate::sync::lock;
use crate::text::{error, list};
use crate::{Builder, Controller};

pub(crate) struct Fleet {
    this: Weak<Self>,
    pub(crate) orders: Orders,
    pub(crate) reporter: Reporter,
    feed: feed::Feed,
    pub(crate) controller: Controller,
    node: Arc<Node>,
    hub: OnceLock<Arc<Hub>>,
    nats: OnceLock<Arc<Nats>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    layout: Layout,
    outposts: BTreeMap<String, Arc<Outpost>>,
    /// The environments that the operator has stopped.
    stopped: BTreeSet<String>,
    /// What an environment that starts later has to catch up on.
    libraries: Vec<LooseLibrary>,
    disabled: BTreeSet<String>,
    selection: Option<Selection>,
    interest: Interest,
    /// The link to each browser environment.
    pages: BTreeMap<String, String>,
    build_error: Option<String>,
    /// Why the application is to end with a failure.
    failure: Option<String>,
}

impl Fleet {
    /// Has the host that `builder` describes reach other environments through this.
    pub(crate) fn new(orders: Orders, builder: &mut Builder) -> Arc<Self> {
        let fleet = Arc::new_cyclic(|this: &Weak<Self>| {
            let (own, address) = (this.clone(), &builder.options.here.address);
            let reporter = Reporter::new(address, move |bulletin| {
                own.upgrade().inspect(|fleet| fleet.publish(bulletin));
            });
            let node = Node::new(address, orders.call_timeout, Box::new(this.clone()));
            let (feed, hub, nats, state) = Default::default();
            Self {
                this: this.clone(),
                orders,
                reporter,
                feed,
                controller: builder.controller(),
                node,
                hub,
                nats,
                state,
            }
        });
        builder.options.remote = Some(fleet.node.clone());
        fleet.reporter.report_changes(builder);
        if fleet.orders.has_dashboard {
            fleet.reporter.report_history(builder);
        }
        fleet
    }

    /// Has this host start the other environments of each plan.
    pub(crate) fn lead(self: &Arc<Self>, builder: &mut Builder) {
        lock(&self.state).libraries.clone_from(&builder.libraries);
        self.hub.get_or_init(|| Hub::new(self.node.clone()));
        self.reporter.report_events(builder, true);
        self.accompany(builder);
    }

    /// Has this host run its one environment, and start no others.
    pub(crate) fn stand_alone(self: &Arc<Self>, builder: &mut Builder) {
        self.reporter.report_events(builder, false);
        self.accompany(builder);
    }

    fn accompany(self: &Arc<Self>, builder: &mut Builder) {
        let fleet = self.clone();
        builder.wishes.on_layout.push(Box::new(move |layout| fleet.follow(layout)));
    }

    /// Tells `status` and the dashboard how the latest build went.
    pub(crate) fn report_build(&self, failed: Vec<String>, diagnostics: String) {
        let error = || format!("{} did not build\n{}", list(&failed), diagnostics.trim_end());
        lock(&self.state).build_error = (!failed.is_empty()).then(error);
        self.reporter.report(News::Built { failed, diagnostics });
    }

    /// Enters the browser environments into the topology.
    pub(crate) fn set_pages(&self, pages: BTreeMap<String, String>) {
        if std::mem::replace(&mut lock(&self.state).pages, pages.clone()) != pages {
            self.publish_topology();
        }
    }

    /// Has this host find the other environments on a NATS server.
    pub(crate) fn join(&self, url: &str, application: &str) -> Result<(), Error> {
        let nats = Nats::join(url, application, self.node.clone());
        let nats = nats.map_err(|error| error!(Unavailable, "NATS cannot be joined: {error}"))?;
        self.nats.get_or_init(|| nats);
        Ok(())
    }

    /// Shuts the other environments down, and says whether one of them has failed the application.
    pub(crate) fn disband(&self) -> Result<(), Error> {
        let outposts = std::mem::take(&mut lock(&self.state).outposts);
        self.dismiss(outposts.into_values().collect())();
        self.nats.get().inspect(|nats| nats.leave());
        self.node.report_losses();
        lock(&self.state).failure.take().map_or(Ok(()), |failure| Err(error!(Failed, "{failure}")))
    }

    pub(crate) fn is_alone(&self) -> bool {
        lock(&self.state).outposts.is_empty()
    }

    pub(crate) fn topology(&self) -> BTreeMap<String, String> {
        self.node.topology()
    }

    fn follow(&self, layout: &Layout) {
        if std::mem::replace(&mut lock(&self.state).layout, layout.clone()) != *layout {
            self.orders.warn_of_strays(layout);
        }
        self.muster();
    }

    /// Dismisses what the layout has no place for, and starts what it lacks or has lost for good.
    fn muster(&self) {
        let (Some(fleet), Some(hub)) = (self.this.upgrade(), self.hub.get()) else { return };
        if self.controller.is_shutting_down() {
            return;
        }
        let mut state = lock(&self.state);
        let State { layout, outposts, stopped, .. } = &mut *state;
        let mut wanted = self.orders.posts(layout);
        let is_stale = |address: &String, outpost: &mut Arc<Outpost>| {
            wanted.get(address).is_none_or(|(here, _)| *here != outpost.here)
                || outpost.is_over() && !stopped.contains(environment_of(address))
        };
        let gone: Vec<_> = outposts.extract_if(.., is_stale).map(|(_, outpost)| outpost).collect();
        wanted.retain(|address, _| !outposts.contains_key(address));
        if gone.is_empty() && wanted.is_empty() {
            return;
        }
        if !gone.is_empty() {
            thread::spawn(self.dismiss(gone));
        }
        // All can be written to before any starts, so that none misses another's first events.
        let new = wanted.into_values().map(|(here, mode)| {
            stopped.remove(here.name());
            (hub.expect(&here.address), Outpost::new(here, mode))
        });
        for (wire, outpost) in new.collect::<Vec<_>>() {
            outposts.insert(outpost.here.address.clone(), outpost.clone());
            outpost.start(fleet.clone(), hub.clone(), wire);
        }
        drop(state);
        self.publish_topology();
    }

    /// Tells them to shut down, and returns the wait for that.
    fn dismiss(&self, outposts: Vec<Arc<Outpost>>) -> impl FnOnce() + Send + use<> {
        self.hub.get().inspect(|hub| outposts.iter().for_each(|outpost| outpost.dismiss(hub)));
        let patience = self.orders.stop_timeout.saturating_mul(3);
        move || outposts.iter().for_each(|outpost| outpost.wait(patience))
    }

    /// An environment has ended, and is not started again by itself.
    fn mourn(&self, address: &str, ending: &str) {
        let message = format!("the environment `{address}` {ending}, and stays down");
        if self.orders.is_strict {
            lock(&self.state).failure.get_or_insert(format!("the host is strict, and {message}"));
            return self.controller.shutdown();
        }
        log::error!(target: "plugyard", "{message}\nhelp: replace the plugin at fault, or `plugyard enable` it");
    }

    fn publish_topology(&self) {
        // Under the lock, so that an older topology cannot overtake a newer one.
        let state = lock(&self.state);
        let here = &self.node.address;
        let own = self.node.topology().remove(here).unwrap_or_else(outpost::own_place);
        let others =
            state.outposts.iter().map(|(address, own)| (address.clone(), own.whereabouts().place));
        self.node
            .set_topology(others.chain(state.pages.clone()).chain([(here.clone(), own)]).collect());
        drop(state);
        self.reporter.report(News::Changed);
    }
}
