//! `status` and `describe`, gathered from every environment.

use std::collections::BTreeSet;
use std::time::Duration;

use clap::ValueEnum;
use plugyard_api::Error;
use plugyard_protocol::environment_of;
use serde_json::{Value, json};

use super::Fleet;
use super::command::{Command, own_status, send_command};
use super::outpost::Whereabouts;
use crate::Status;
use crate::control::Method;
use crate::runtime::{EnvironmentStatus, Member, Reach};
use crate::sync::lock;

/// An environment that takes longer is left out.
const STATUS_PATIENCE: Duration = Duration::from_secs(1);

impl Fleet {
    pub(super) fn status(&self) -> Status {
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
                &Command::Operator(Reach::All, Method::Status {}),
                STATUS_PATIENCE,
            );
            let Status { features, skipped, mapped, config_error, stuck, environments, .. } =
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
        let state = lock(&self.state);
        status.build_error.clone_from(&state.build_error);
        for (name, address) in state.pages.clone() {
            let kind = state.layout.get(&name).and_then(|site| site.browser);
            let mode = kind.map(|kind| kind.to_string()).unwrap_or_default();
            status.environments.push(EnvironmentStatus {
                name,
                mode,
                address,
                is_up: true,
                ..<_>::default()
            });
        }
        status.features.sort_by(|a, b| a.id.cmp(&b.id));
        status
    }

    pub(super) fn describe(&self) -> Result<Value, Error> {
        let own = |host: &mut crate::Host| (json!(host.supervisor.found()), host.runtime.members());
        let (mut description, mut members) = self.controller.with_host(own)?;
        let (addresses, command) =
            (self.addresses(), Command::Operator(Reach::All, Method::Describe {}));
        for name in BTreeSet::from_iter(addresses[1..].iter().map(|own| environment_of(own))) {
            let theirs = send_command::<Vec<Member>>(&self.node, name, &command, STATUS_PATIENCE);
            members.extend(theirs.unwrap_or_default());
        }
        members.sort_by(|a, b| (&a.feature, &a.name).cmp(&(&b.feature, &b.name)));
        let (methods, mut events): (Vec<_>, Vec<_>) =
            members.into_iter().partition(|own| own.feature.is_some());
        events.dedup_by(|a, b| a.name == b.name);
        (description["methods"], description["events"]) = (json!(methods), json!(events));
        description["environments"] = json!(lock(&self.state).layout);
        Ok(description)
    }
}
