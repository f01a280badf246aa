//! Does what an operator asks in whichever environments it concerns.

use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{slice, thread};

use plugyard_abi::Buffer;
use plugyard_api::{Error, ErrorKind};
use plugyard_protocol::environment_of;
use serde_json::{Value, json};

use super::Fleet;
use super::command::{Command, parse, send_command};
use super::outpost::Outpost;
use crate::control::{Method, Operator, Selection};
use crate::link::{Node, Officer};
use crate::reload::LooseLibrary;
use crate::runtime::Reach;
use crate::sync::lock;
use crate::text::{error, suggest};

const PATIENCE: Duration = Duration::from_secs(60);

impl Operator for Fleet {
    fn perform(&self, reach: Reach, method: Method) -> Result<Value, Error> {
        let command = || Command::Operator(reach, method.clone());
        match &method {
            Method::Status {} => Ok(json!(self.status())),
            Method::Describe {} => self.describe(),
            Method::Config { environment: None } => self.command(&self.node.address, command()),
            Method::Config { environment: Some(to) }
            | Method::Call { environment: Some(to), .. } => self.command(to, command()),
            // The first environment that knows it. A remote event goes on from there.
            Method::Emit { .. } => self.first_that_knows(self.addresses(), command),
            Method::Call { feature, .. } => self.first_that_knows(self.homes_of(feature), command),
            Method::Reload { ids, .. } => self.change_features(ids, command),
            Method::Enable { id } => {
                lock(&self.state).disabled.remove(id);
                Ok(self.change_features(slice::from_ref(id), command)?[0].take())
            }
            Method::Disable { id } => {
                lock(&self.state).disabled.insert(id.clone());
                Ok(self.change_features(slice::from_ref(id), command)?[0].take())
            }
            Method::Select(selection) => self.select(selection, command),
            Method::Start { environment } => {
                self.instances_of(environment)?;
                lock(&self.state).stopped.remove(environment);
                self.muster();
                Ok(Value::Null)
            }
            Method::Stop { environment } => {
                let instances = self.instances_of(environment)?;
                lock(&self.state).stopped.insert(environment.clone());
                self.dismiss(instances)();
                Ok(Value::Null)
            }
        }
    }
}

impl Officer for Weak<Fleet> {
    fn obey(&self, node: &Node, command: &[u8]) -> Result<Buffer, Error> {
        let fleet = self.upgrade().ok_or_else(|| error!(Unavailable, "the host has shut down"))?;
        if let Command::Shutdown { failure: Some(failure) } = parse(command)? {
            lock(&fleet.state).failure.get_or_insert(failure);
        }
        Command::obey(command, &fleet.controller, node)
    }

    fn hear(&self, note: &[u8]) {
        if let Some((fleet, bulletin)) = self.upgrade().zip(parse(note).ok()) {
            fleet.publish(bulletin);
        }
    }
}

impl Fleet {
    pub(crate) fn replace_libraries(&self, libraries: Vec<LooseLibrary>, build_time: Duration) {
        lock(&self.state).libraries.clone_from(&libraries);
        for to in self.addresses() {
            // One that is down gets them when it starts again.
            drop(self.command(&to, Command::Libraries(libraries.clone(), build_time)));
        }
    }

    /// Shuts down once every environment is idle twice over, with no message in between.
    pub(crate) fn shut_down_when_idle(self: Arc<Self>) {
        thread::spawn(move || {
            let mut quiet_at = None;
            while !self.controller.is_shutting_down() {
                let is_idle = |to: &String| {
                    self.command(to, Command::IsIdle).map_or_else(
                        |error| error.kind() != ErrorKind::TimedOut,
                        |idle| idle == true,
                    )
                };
                let traffic = self
                    .addresses()
                    .iter()
                    .all(is_idle)
                    .then(|| self.hub.get().map(|hub| hub.traffic()));
                if traffic.is_some() && std::mem::replace(&mut quiet_at, traffic) == traffic {
                    self.controller.shutdown();
                }
                thread::sleep(Duration::from_millis(2));
            }
        });
    }

    /// Every environment is told: where a feature does not live, it may still have dependents.
    /// Returns the entry of each in its first home.
    fn change_features(
        &self,
        ids: &[String],
        command: impl Fn() -> Command,
    ) -> Result<Value, Error> {
        let outcomes: Vec<_> =
            self.addresses().into_iter().map(|to| (self.command(&to, command()), to)).collect();
        let entry = |(at, id): (usize, &String)| {
            let (homes, state) = (self.homes_of(id), lock(&self.state));
            let is_meant =
                |to: &String| homes.contains(to) && !state.stopped.contains(environment_of(to));
            let own = outcomes.iter().filter(|(_, to)| is_meant(to)).map(|(own, _)| own.clone());
            let own = own.collect::<Result<Vec<_>, _>>()?;
            Ok(own.first().map(|entries| entries[at].clone()).unwrap_or_default())
        };
        ids.iter().enumerate().map(entry).collect()
    }

    fn select(&self, selection: &Selection, command: impl Fn() -> Command) -> Result<Value, Error> {
        // First, since the environments that this host then starts are to begin with it.
        let earlier = lock(&self.state).selection.replace(selection.clone());
        let own = self.command(&self.node.address, command());
        own.inspect_err(|_| lock(&self.state).selection = earlier)?;
        lock(&self.state).disabled.retain(|id| !selection.features.contains(id));
        // One that is down gets it when it starts again.
        self.addresses()[1..].iter().for_each(|to| drop(self.command(to, command())));
        Ok(Value::Null)
    }

    fn instances_of(&self, name: &str) -> Result<Vec<Arc<Outpost>>, Error> {
        let state = lock(&self.state);
        let own: Vec<_> =
            state.outposts.values().filter(|own| own.here.name() == name).cloned().collect();
        if own.is_empty() {
            let mut known: Vec<_> = state.outposts.values().map(|own| own.here.name()).collect();
            known.dedup();
            return Err(error!(
                NotFound,
                "this host has not started `{name}`{}",
                suggest(name, known)
            ));
        }
        Ok(own)
    }

    /// This host's first.
    pub(super) fn addresses(&self) -> Vec<String> {
        [self.node.address.clone()]
            .into_iter()
            .chain(lock(&self.state).outposts.keys().cloned())
            .collect()
    }

    /// Where `id` lives. If that is nowhere, this host is the one to say so.
    fn homes_of(&self, id: &str) -> Vec<String> {
        let (mut homes, state) = (self.addresses(), lock(&self.state));
        homes.retain(|address| {
            state
                .layout
                .get(environment_of(address))
                .is_some_and(|site| site.features.iter().any(|own| own == id))
        });
        if homes.is_empty() { vec![self.node.address.clone()] } else { homes }
    }

    fn first_that_knows(
        &self,
        addresses: Vec<String>,
        command: impl Fn() -> Command,
    ) -> Result<Value, Error> {
        let mut first_refusal = None;
        for to in addresses {
            match self.command(&to, command()) {
                Err(error) if error.direct_kind() == ErrorKind::NotFound => {
                    first_refusal = first_refusal.or(Some(error));
                }
                outcome => return outcome,
            }
        }
        first_refusal.map_or(Ok(Value::Null), Err)
    }

    fn command(&self, to: &str, command: Command) -> Result<Value, Error> {
        if to == self.node.address {
            command.perform(&self.controller, &self.node)
        } else {
            send_command(&self.node, to, &command, PATIENCE)
        }
    }
}
