//! What an operator can ask of a running host.

use std::time::Duration;

use plugyard_common::status::{EnvironmentStatus, Status};
use plugyard_common::{Error, Problem, error};
use plugyard_planner::{Request, StatePolicy};
use plugyard_runtime::{Access, Controller, Engine, Remote};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::link::{IsWanted, Node, RECHECK};

/// An operator's call is cancelled after this long, which is just before a client gives up on it.
const CALL_TIMEOUT: Duration = Duration::from_secs(55);

/// What an operator can ask of a running host. On the control socket it is a JSON-RPC method.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", rename_all = "lowercase", deny_unknown_fields)]
#[non_exhaustive]
pub enum Method {
    /// Gives the status of every environment.
    Status {},
    /// Lists the builds, the presets, the events and the methods.
    Describe {},
    /// Lists the settings in effect.
    Config {
        /// Whose settings; the host's own by default.
        #[serde(default)]
        environment: Option<String>,
    },
    /// Dispatches an event, and waits for its listeners.
    Emit {
        /// `Trait.on_event`, or just `on_event`.
        event: String,
        /// An object, by name, or a list.
        #[serde(default)]
        arguments: Value,
    },
    /// Calls a method of a service, and gives its result.
    Call {
        /// The feature that provides it.
        feature: String,
        /// `Trait.method`, or just `method`.
        method: String,
        /// An object, by name, or a list.
        #[serde(default)]
        arguments: Value,
        /// Where to call it; by default the first environment in which the feature has the method.
        #[serde(default)]
        environment: Option<String>,
    },
    /// Reloads features together, and gives the status of each.
    Reload {
        /// The features.
        ids: Vec<String>,
        /// Whether to drop their state.
        #[serde(default)]
        fresh: bool,
    },
    /// Starts a feature, and gives its status.
    Enable {
        /// The feature.
        id: String,
    },
    /// Stops a feature, and gives its status.
    Disable {
        /// The feature.
        id: String,
    },
    /// Changes which features are wanted, and the preset.
    Select(FeatureSelection),
    /// Starts an environment that has been stopped.
    Start {
        /// Its name.
        environment: String,
    },
    /// Stops an environment.
    Stop {
        /// Its name.
        environment: String,
    },
}

/// New values for `--feature` and `--config`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FeatureSelection {
    /// With any, only these features and what they require run.
    pub features: Vec<String>,
    /// The preset.
    #[serde(rename = "config")]
    pub preset: Option<String>,
}

/// The name of each method that can be asked with this access.
pub fn method_names(access: Access) -> &'static [&'static str] {
    match access {
        Access::Remote => &["emit", "call"],
        Access::All => &[
            "status", "describe", "config", "emit", "call", "reload", "enable", "disable",
            "select", "start", "stop",
        ],
    }
}

/// Does one environment's part of a method. A change of features gives a list, with the entry of each.
pub(crate) fn perform(
    method: Method,
    access: Access,
    controller: &Controller,
    node: &Node,
    is_wanted: IsWanted<'_>,
) -> Result<Value, Error> {
    let change = |request: Request, ids: Vec<String>| {
        let status = controller.change(move |driver, done| driver.request(request, done))?;
        Ok(json!(Vec::from_iter(ids.iter().map(|id| status.feature(id)))))
    };
    match method {
        // Not on the main thread, which may be the very thing that is wrong.
        Method::Status {} => Ok(json!(own_status(controller, node))),
        Method::Describe {} => {
            controller.with_engine(|engine| json!(engine.runtime.by_name.members()))
        }
        Method::Config { .. } => {
            Ok(json!(controller.with_engine(|engine| engine.driver.settings_in_effect())??))
        }
        Method::Emit { event, arguments } => controller
            .with_engine(move |engine| engine.emit(access, &event, &arguments))?
            .map(Value::from),
        Method::Call { feature, method, arguments, .. } => {
            let begin = move |engine: &mut Engine| {
                engine.runtime.by_name.call(
                    access,
                    &feature,
                    &method,
                    &arguments,
                    Some(CALL_TIMEOUT),
                )
            };
            // A future or an isolated plugin may take a while. This thread waits in place of the host's.
            let call = controller.with_engine(begin)??;
            while !call.is_ready() {
                if !is_wanted() {
                    return Err(error!(Unavailable, "the call has been cancelled"));
                }
                call.wait_for(RECHECK);
            }
            call.wait()
        }
        Method::Reload { ids, fresh } => {
            let policy = if fresh { StatePolicy::Drop } else { StatePolicy::Keep };
            change(Request::Reload(ids.clone(), policy), ids)
        }
        Method::Enable { id } => change(Request::Enable(id.clone()), vec![id]),
        Method::Disable { id } => change(Request::Disable(id.clone()), vec![id]),
        Method::Select(FeatureSelection { features, preset }) => controller
            .change(move |driver, done| driver.select(features, preset, done))
            .map(|_| Value::Null),
        Method::Start { environment } | Method::Stop { environment } => {
            Err(error!(NotFound, "this host has not started `{environment}`"))
        }
    }
}

/// The status of this host, with its own environment as the only one.
pub(crate) fn own_status(controller: &Controller, node: &Node) -> Status {
    let (mut status, mut own) = (controller.fresh_status(), EnvironmentStatus::default());
    let (lost_events, disagreements) = node.losses_and_disagreements();
    own.address = node.topology().remove(&node.address).unwrap_or_default();
    (own.name, own.mode, own.is_up) = (node.address.clone(), "host".to_owned(), true);
    (own.pid, own.lost_events) = (Some(std::process::id()), lost_events);
    own.queued_events = status.queued_events;
    own.disagreements = disagreements.iter().map(Problem::to_string).collect();
    status.environments.push(own);
    status.problems.extend(disagreements);
    status
}
