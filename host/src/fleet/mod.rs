//! The environments of one application: starts them as the plan calls for, and speaks for them all.

mod member;
mod operate;
mod outpost;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::Duration;

use clap::ValueEnum;
pub(crate) use member::{Assignment, SUBCOMMAND, serve_as_member};
use outpost::Outpost;
use plugyard_api::Error;
use serde::{Deserialize, Serialize};

use crate::catalog::MAIN;
use crate::link::{Hub, Nats, Node, lock};
use crate::reload::LooseLibrary;
use crate::resolve::{Here, Layout};
use crate::text::{error, suggest};
use crate::{Builder, Controller};

/// How an environment runs on this machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Mode {
    /// On a thread, reached at the host's address
    #[default]
    SameServer,
    /// On a thread with an address of its own
    NewServer,
    /// In a child process, which is started again if it ends
    Forked,
}

/// What the operator has said about environments.
pub(crate) struct Orders {
    pub(crate) mode: Mode,
    /// By the name of an environment, or of the candidate that it has come to.
    pub(crate) modes: BTreeMap<String, Mode>,
    pub(crate) instances: BTreeMap<String, u8>,
    pub(crate) call_timeout: Duration,
    pub(crate) stop_timeout: Duration,
    pub(crate) max_restarts: u32,
    /// Whatever `build` needs to describe a host like this one.
    pub(crate) recipe: serde_json::Value,
    pub(crate) build: fn(&Assignment) -> Result<Builder, Error>,
}

pub(crate) struct Fleet {
    this: Weak<Self>,
    orders: Orders,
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
    /// What an environment that starts later has to catch up on.
    libraries: Vec<LooseLibrary>,
    disabled: BTreeSet<String>,
    /// Why the application is to end with a failure.
    failure: Option<String>,
}

impl Fleet {
    /// Has the host that `builder` describes reach other environments through this.
    pub(crate) fn new(orders: Orders, builder: &mut Builder) -> Arc<Self> {
        let fleet = Arc::new_cyclic(|this: &Weak<Self>| {
            let own = this.clone();
            let obey = move |_: &Node, command: &[u8]| {
                own.upgrade().map_or(Ok(<_>::default()), |fleet| fleet.obey(command))
            };
            let node =
                Node::new(&builder.options.here.address, orders.call_timeout, Box::new(obey));
            let (hub, nats, state) = Default::default();
            Self {
                this: this.clone(),
                orders,
                controller: builder.controller(),
                node,
                hub,
                nats,
                state,
            }
        });
        builder.options.remote = Some(fleet.node.clone());
        fleet
    }

    /// Has this host start the other environments of each plan.
    pub(crate) fn lead(self: &Arc<Self>, builder: &mut Builder) {
        lock(&self.state).libraries.clone_from(&builder.libraries);
        let (fleet, hub) =
            (self.clone(), self.hub.get_or_init(|| Hub::new(self.node.clone())).clone());
        builder.wishes.on_layout = Some(Box::new(move |layout| fleet.follow(layout, &hub)));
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
        self.dismiss(outposts.into_values().collect());
        self.nats.get().inspect(|nats| nats.leave());
        lock(&self.state).failure.take().map_or(Ok(()), |failure| Err(error!(Failed, "{failure}")))
    }

    pub(crate) fn is_alone(&self) -> bool {
        lock(&self.state).outposts.is_empty()
    }

    fn follow(&self, layout: &Layout, hub: &Arc<Hub>) {
        let mut state = lock(&self.state);
        if std::mem::replace(&mut state.layout, layout.clone()) == *layout {
            return;
        }
        let known = || {
            layout
                .iter()
                .flat_map(|(name, site)| site.candidate.iter().chain([name]))
                .map(String::as_str)
        };
        for stray in self
            .orders
            .modes
            .keys()
            .chain(self.orders.instances.keys())
            .filter(|name| !known().any(|known| known == *name))
        {
            log::warn!(target: "plugyard", "there is no environment `{stray}`{}", suggest(stray, known()));
        }
        let mut wanted = BTreeMap::new();
        for (name, site) in layout.iter().filter(|(name, _)| *name != MAIN) {
            let mode = [name]
                .into_iter()
                .chain(&site.candidate)
                .find_map(|name| self.orders.modes.get(name));
            let count = self.orders.instances.get(name).copied().unwrap_or(2);
            let addresses = if site.multi {
                (0..count).map(|number| format!("{name}/{number}")).collect()
            } else {
                vec![name.clone()]
            };
            for address in addresses {
                wanted.insert(
                    address.clone(),
                    (
                        Here { address, candidate: site.candidate.clone() },
                        *mode.unwrap_or(&self.orders.mode),
                    ),
                );
            }
        }
        let gone: Vec<_> = state
            .outposts
            .extract_if(.., |address, _| !wanted.contains_key(address))
            .map(|(_, outpost)| outpost)
            .collect();
        wanted.retain(|address, _| !state.outposts.contains_key(address));
        // All can be written to before any starts, so that none misses another's first events.
        let new: Vec<_> = wanted
            .into_values()
            .map(|(here, mode)| (hub.expect(&here.address), Outpost::new(here, mode)))
            .collect();
        state
            .outposts
            .extend(new.iter().map(|(_, outpost)| (outpost.here.address.clone(), outpost.clone())));
        drop(state);
        let Some(fleet) = self.this.upgrade() else { return };
        for (wire, outpost) in new {
            outpost.start(fleet.clone(), hub.clone(), wire);
        }
        self.publish_topology();
        if !gone.is_empty() {
            thread::spawn(move || fleet.dismiss(gone));
        }
    }

    fn dismiss(&self, outposts: Vec<Arc<Outpost>>) {
        let Some(hub) = self.hub.get() else { return };
        outposts.iter().for_each(|outpost| outpost.dismiss(hub));
        outposts
            .iter()
            .for_each(|outpost| outpost.wait(self.orders.stop_timeout.saturating_mul(3)));
    }

    fn publish_topology(&self) {
        // Under the lock, so that an older topology cannot overtake a newer one.
        let state = lock(&self.state);
        let others =
            state.outposts.iter().map(|(address, outpost)| (address.clone(), outpost.place()));
        self.node.set_topology(others.chain([(MAIN.to_owned(), outpost::own_place())]).collect());
    }
}
