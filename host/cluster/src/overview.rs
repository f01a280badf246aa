//! `status` and `describe`, gathered from every environment.

use std::collections::BTreeSet;
use std::time::Duration;

use plugyard_common::status::{EnvironmentStatus, Status};
use plugyard_common::{Error, Problem};
use plugyard_protocol::environment_of;
use plugyard_runtime::{Access, Engine, Member};
use serde_json::{Value, json};

use crate::child_environment::Placement;
use crate::cluster::Cluster;
use crate::command::{Command, send_command};
use crate::methods::{Method, own_status};
use crate::options::Mode;

/// An environment that takes longer is left out.
const STATUS_TIMEOUT: Duration = Duration::from_secs(1);

/// How the whole application is doing.
pub fn status(cluster: &Cluster) -> Status {
    let (mut status, state) = (own_status(&cluster.controller, &cluster.node), cluster.snapshot());
    if let Some(nats) = cluster.nats.get() {
        status
            .environments
            .iter_mut()
            .for_each(|own| (own.mode, own.is_up) = ("nats".to_owned(), nats.is_reachable()));
        status.environments.extend(nats.peers());
    }
    for (name, child) in state.children {
        let command = Command::Operator(Access::All, Method::Status {});
        let theirs = send_command(&cluster.node, &name, &command, STATUS_TIMEOUT);
        let mut theirs = theirs.unwrap_or_else(|_| {
            let mut unknown = Status::default();
            unknown.is_booting = !child.is_over();
            unknown.not_ready.extend(
                (!state.stopped.contains(environment_of(&name)))
                    .then(|| "it does not answer".to_owned()),
            );
            unknown
        });
        theirs.not_ready.retain(|reason| !status.not_ready.contains(reason));
        status
            .not_ready
            .extend(theirs.not_ready.iter().map(|reason| format!("in `{name}`, {reason}")));
        let mut own = merge(&mut status, theirs);
        let Placement { place, child: process, is_up } = child.placement();
        (own.name, own.mode, own.address) = (name, child.mode.to_string(), place);
        (own.is_up, own.pid) = (is_up, process.upgrade().map(|process| process.id()));
        status.environments.push(own);
    }
    for (name, address) in state.pages {
        let (mut page, kind) =
            (EnvironmentStatus::default(), state.layout.get(&name).and_then(|own| own.browser));
        page.mode = kind.map(|kind| kind.to_string()).unwrap_or_default();
        (page.name, page.address, page.is_up) = (name, address, true);
        status.environments.push(page);
    }
    status.build_error = state.build_problem.as_ref().map(Problem::to_string);
    status.problems.extend(state.build_problem);
    status.features.sort_by(|a, b| a.id.cmp(&b.id));
    status
}

/// Who keeps a main thread of this process for too long. A forked environment is restarted for that instead.
pub fn stuck(cluster: &Cluster) -> Option<String> {
    let mut threads =
        cluster.snapshot().children.into_iter().filter(|(_, own)| own.mode != Mode::Forked);
    let ask = |(name, _): (String, _)| {
        send_command(&cluster.node, &name, &Command::WhoIsStuck, STATUS_TIMEOUT).ok()?
    };
    cluster.controller.status().stuck.or_else(|| threads.find_map(ask))
}

/// Adds the status of another environment, and returns its entry for itself.
fn merge(status: &mut Status, mut theirs: Status) -> EnvironmentStatus {
    theirs.skipped.retain(|own| !status.skipped.contains(own));
    theirs.problems.retain(|own| !status.problems.contains(own));
    status.features.extend(theirs.features);
    status.skipped.extend(theirs.skipped);
    status.mapped.extend(theirs.mapped);
    status.problems.extend(theirs.problems);
    status.config_error = status.config_error.take().or(theirs.config_error);
    status.stuck = status.stuck.take().or(theirs.stuck);
    status.state_error = status.state_error.take().or(theirs.state_error);
    status.is_booting |= theirs.is_booting;
    status.queued_events += theirs.queued_events;
    theirs.environments.pop().unwrap_or_default()
}

pub(crate) fn describe(cluster: &Cluster) -> Result<Value, Error> {
    let own = |engine: &mut Engine| (engine.driver.describe(), engine.runtime.by_name.members());
    let (mut description, mut members) = cluster.controller.with_engine(own)?;
    let (state, command) =
        (cluster.snapshot(), Command::Operator(Access::All, Method::Describe {}));
    for name in BTreeSet::from_iter(state.children.keys().map(|own| environment_of(own))) {
        let theirs = send_command::<Vec<Member>>(&cluster.node, name, &command, STATUS_TIMEOUT);
        members.extend(theirs.unwrap_or_default());
    }
    members.sort_by(|a, b| (&a.feature, &a.name).cmp(&(&b.feature, &b.name)));
    let (methods, mut events): (Vec<_>, Vec<_>) =
        members.into_iter().partition(|own| own.feature.is_some());
    events.dedup_by(|a, b| a.name == b.name);
    (description["methods"], description["events"]) = (json!(methods), json!(events));
    description["environments"] = json!(state.layout);
    Ok(description)
}
