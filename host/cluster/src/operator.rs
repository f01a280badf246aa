//! Does what an operator asks in whichever environments it concerns.

use std::sync::Arc;
use std::time::Duration;
use std::{slice, thread};

use plugyard_common::sync::lock;
use plugyard_common::{Error, ErrorKind};
use plugyard_loader::CrateLibrary;
use plugyard_planner::resolve::EnvironmentPlan;
use plugyard_protocol::environment_of;
use plugyard_runtime::Access;
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::command::{Command, read_answer};
use crate::link::IsWanted;
use crate::methods::{FeatureSelection, Method};
use crate::overview;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Carries out an operator's requests across all the environments of an application.
#[derive(Clone)]
pub struct Operator(pub Arc<Cluster>);

impl Operator {
    /// Carries out a method, and waits for its result.
    pub fn perform(
        &self,
        access: Access,
        method: Method,
        is_wanted: IsWanted<'_>,
    ) -> Result<Value, Error> {
        let command = || Command::Operator(access, method.clone());
        let call = |to: &str| self.command_while(to, command(), is_wanted);
        match &method {
            Method::Status {} => Ok(json!(overview::status(&self.0))),
            Method::Describe {} => overview::describe(&self.0),
            Method::Config { environment: None } => self.command(&self.0.node.address, command()),
            Method::Config { environment: Some(to) } => self.command(to, command()),
            Method::Call { environment: Some(to), .. } => call(to),
            // The first environment that knows it. A remote event goes on from there.
            Method::Emit { .. } => first_that_knows(self.0.addresses(), call),
            Method::Call { feature, .. } => first_that_knows(self.homes_of(feature), call),
            Method::Reload { ids, .. } => self.change_features(ids, command),
            Method::Enable { id } => {
                // An environment that starts only because of this is to run it too.
                lock(&self.0.overrides).enabled.insert(id.clone());
                lock(&self.0.overrides).disabled.remove(id);
                Ok(self.change_features(slice::from_ref(id), command)?[0].take())
            }
            Method::Disable { id } => {
                lock(&self.0.overrides).disabled.insert(id.clone());
                Ok(self.change_features(slice::from_ref(id), command)?[0].take())
            }
            Method::Select(selection) => self.select(selection, command),
            Method::Start { environment } => self.0.start_environment(environment).map(Value::from),
            Method::Stop { environment } => self.0.stop_environment(environment).map(Value::from),
        }
    }

    /// Gives every environment the crates' new libraries.
    pub fn replace_crates(&self, crates: Vec<CrateLibrary>, build_time: Duration) {
        lock(&self.0.overrides).crates.clone_from(&crates);
        for to in self.0.addresses() {
            // One that is down gets them when it starts again.
            drop(self.command(&to, Command::Crates(crates.clone(), build_time)));
        }
    }

    /// Shuts down once every environment has been found idle twice in a row, with no message in between.
    pub fn shut_down_when_idle(self) {
        thread::spawn(move || {
            let mut quiet_at = None;
            while !self.0.controller.is_shutting_down() {
                let is_idle = |to: &String| {
                    self.command(to, Command::IsIdle).map_or_else(
                        |error| error.kind() != ErrorKind::TimedOut,
                        |idle| idle == true,
                    )
                };
                let traffic = self.0.addresses().iter().all(is_idle).then(|| self.0.traffic());
                if traffic.is_some() && std::mem::replace(&mut quiet_at, traffic) == traffic {
                    self.0.controller.shutdown();
                }
                thread::sleep(Duration::from_millis(2));
            }
        });
    }

    /// Every environment is told: where a feature does not live, it may still have dependents. Returns each
    /// feature's status in the first environment that it runs in.
    fn change_features(
        &self,
        ids: &[String],
        command: impl Fn() -> Command,
    ) -> Result<Value, Error> {
        let outcomes: Vec<_> =
            self.0.addresses().into_iter().map(|to| (self.command(&to, command()), to)).collect();
        let entry = |(at, id): (usize, &String)| {
            let (homes, state) = (self.homes_of(id), self.0.snapshot());
            let is_meant =
                |to: &String| homes.contains(to) && !state.stopped.contains(environment_of(to));
            let own = outcomes.iter().filter(|(_, to)| is_meant(to)).map(|(own, _)| own.clone());
            let own = own.collect::<Result<Vec<_>, _>>()?;
            Ok(own.first().map(|entries| entries[at].clone()).unwrap_or_default())
        };
        ids.iter().enumerate().map(entry).collect()
    }

    fn select(
        &self,
        selection: &FeatureSelection,
        command: impl Fn() -> Command,
    ) -> Result<Value, Error> {
        // First, since the environments that this host then starts are to begin with it.
        let earlier = lock(&self.0.overrides).selection.replace(selection.clone());
        let own = self.command(&self.0.node.address, command());
        own.inspect_err(|_| lock(&self.0.overrides).selection = earlier)?;
        lock(&self.0.overrides).enabled.clear();
        lock(&self.0.overrides).disabled.retain(|id| !selection.features.contains(id));
        // One that is down gets it when it starts again.
        self.0.addresses()[1..].iter().for_each(|to| drop(self.command(to, command())));
        Ok(Value::Null)
    }

    /// The environments that `id` runs in. If there are none, it returns this host, which then reports the
    /// error.
    fn homes_of(&self, id: &str) -> Vec<String> {
        let (mut homes, layout) = (self.0.addresses(), self.0.snapshot().layout);
        let has_it =
            |environment: &EnvironmentPlan| environment.features.iter().any(|own| own == id);
        homes.retain(|address| layout.get(environment_of(address)).is_some_and(has_it));
        if homes.is_empty() { vec![self.0.node.address.clone()] } else { homes }
    }

    fn command(&self, to: &str, command: Command) -> Result<Value, Error> {
        self.command_while(to, command, &|| true)
    }

    fn command_while(
        &self,
        to: &str,
        command: Command,
        is_wanted: IsWanted<'_>,
    ) -> Result<Value, Error> {
        let Cluster { node, controller, .. } = &*self.0;
        if to == node.address {
            command.perform(controller, node, is_wanted)
        } else {
            read_answer(&node.command(to, command.encode().as_bytes(), TIMEOUT, is_wanted)?)
        }
    }
}

fn first_that_knows(
    addresses: Vec<String>,
    ask: impl Fn(&str) -> Result<Value, Error>,
) -> Result<Value, Error> {
    let mut first_refusal = None;
    for to in addresses {
        match ask(&to) {
            Err(error) if error.direct_kind() == ErrorKind::NotFound => {
                first_refusal = first_refusal.or(Some(error));
            }
            outcome => return outcome,
        }
    }
    first_refusal.map_or(Ok(Value::Null), Err)
}
