//! Does what an operator asks in whichever environments it concerns.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use clap::ValueEnum;
use plugyard_abi::Buffer;
use plugyard_api::{Error, ErrorKind};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Fleet;
use super::outpost::Whereabouts;
use crate::control::Method;
use crate::link::Node;
use crate::reload::LooseLibrary;
use crate::resolve::environment_of;
use crate::runtime::{EnvironmentStatus, Remote};
use crate::sync::lock;
use crate::text::error;
use crate::{Controller, Status};

const PATIENCE: Duration = Duration::from_secs(60);
const STATUS_PATIENCE: Duration = Duration::from_secs(1);

/// What one host has another do. It travels as JSON.
#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    Operator(Method),
    Libraries(Vec<LooseLibrary>, Duration),
    IsIdle,
    /// To the leader.
    Shutdown {
        failure: Option<String>,
    },
}

impl Command {
    pub(super) fn obey(
        bytes: &[u8],
        controller: &Controller,
        node: &Node,
    ) -> Result<Buffer, Error> {
        Ok(parse::<Self>(bytes)?.perform(controller, node)?.to_string().as_bytes().into())
    }

    fn perform(self, controller: &Controller, node: &Node) -> Result<Value, Error> {
        match self {
            Self::Operator(Method::Status {}) => {
                let mut status = controller.fresh_status();
                status.environments.push(own_status(node));
                Ok(json!(status))
            }
            Self::Operator(method) => method.perform(controller),
            Self::Libraries(libraries, time) => controller
                .with_host(move |host| host.supervisor.replace_libraries(&libraries, time))
                .map(Value::from),
            Self::IsIdle => controller.with_host(|host| json!(host.is_idle())),
            Self::Shutdown { .. } => {
                controller.shutdown();
                Ok(Value::Null)
            }
        }
    }
}

fn own_status(node: &Node) -> EnvironmentStatus {
    let ((lost_events, disagreements), name) = (node.troubles(), node.address.clone());
    let address = node.topology().remove(&name).unwrap_or_default();
    EnvironmentStatus {
        name,
        mode: "host".to_owned(),
        address,
        is_up: true,
        pid: Some(std::process::id()),
        lost_events,
        disagreements,
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes)
        .map_err(|error| error!(Mismatch, "another environment is not understood: {error}"))
}

pub(super) fn send_command<T: DeserializeOwned>(
    node: &Node,
    to: &str,
    command: &Command,
    patience: Duration,
) -> Result<T, Error> {
    parse(&node.command(to, json!(command).to_string().as_bytes(), patience)?)
}

impl Fleet {
    pub(crate) fn perform(&self, method: Method) -> Result<Value, Error> {
        let command = || Command::Operator(method.clone());
        match &method {
            Method::Status {} => Ok(json!(self.status())),
            Method::Config { environment } => {
                self.command(environment.as_ref().unwrap_or(&self.node.address), command())
            }
            // The first environment that knows it. A remote event goes on from there.
            Method::Emit { .. } => self.first_that_knows(self.addresses(), command),
            Method::Call { feature, .. } => self.first_that_knows(self.homes_of(feature), command),
            Method::Reload { id, .. } | Method::Enable { id } | Method::Disable { id } => {
                match method {
                    Method::Disable { .. } => lock(&self.state).disabled.insert(id.clone()),
                    Method::Enable { .. } => lock(&self.state).disabled.remove(id),
                    _ => false,
                };
                // Where it does not live, it may still have dependents.
                let homes = self.homes_of(id);
                let outcomes: Vec<_> = self
                    .addresses()
                    .iter()
                    .map(|to| (homes.contains(to), self.command(to, command())))
                    .collect();
                let own = outcomes
                    .into_iter()
                    .filter_map(|(is_home, outcome)| is_home.then_some(outcome));
                Ok(own.collect::<Result<Vec<_>, _>>()?.into_iter().next().unwrap_or_default())
            }
        }
    }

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

    pub(super) fn obey(&self, bytes: &[u8]) -> Result<Buffer, Error> {
        if let Command::Shutdown { failure: Some(failure) } = parse(bytes)? {
            lock(&self.state).failure.get_or_insert(failure);
        }
        Command::obey(bytes, &self.controller, &self.node)
    }

    fn status(&self) -> Status {
        let mut status = self.controller.fresh_status();
        let mut own = own_status(&self.node);
        if let Some(nats) = self.nats.get() {
            (own.mode, own.is_up) = ("nats".to_owned(), nats.is_connected());
        }
        status.environments.push(own);
        let outposts = lock(&self.state).outposts.clone();
        for (name, outpost) in outposts {
            let theirs = send_command(
                &self.node,
                &name,
                &Command::Operator(Method::Status {}),
                STATUS_PATIENCE,
            );
            let Status { features, skipped, mapped, config_error, stuck, environments } =
                theirs.unwrap_or_default();
            status.features.extend(features);
            let new: Vec<_> =
                skipped.into_iter().filter(|each| !status.skipped.contains(each)).collect();
            status.skipped.extend(new);
            status.mapped.extend(mapped);
            (status.config_error, status.stuck) =
                (status.config_error.or(config_error), status.stuck.or(stuck));
            let Whereabouts { place: address, child, is_up } = outpost.whereabouts();
            let pid = child.upgrade().map(|child| child.id());
            let mode = outpost
                .mode
                .to_possible_value()
                .map(|mode| mode.get_name().to_owned())
                .unwrap_or_default();
            let theirs = environments.into_iter().next().unwrap_or_default();
            status.environments.push(EnvironmentStatus {
                name,
                mode,
                address,
                is_up,
                pid,
                ..theirs
            });
        }
        status.features.sort_by(|a, b| a.id.cmp(&b.id));
        status
    }

    /// This host's first.
    fn addresses(&self) -> Vec<String> {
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
                Err(error) if error.kind() == ErrorKind::NotFound => {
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
