//! What an operator can ask of a running host.

use plugyard_api::Error;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::reload::StatePolicy;
use crate::runtime::Reach;
use crate::text::error;
use crate::{Controller, Host};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", rename_all = "lowercase", deny_unknown_fields)]
pub(crate) enum Method {
    Status {},
    Describe {},
    Config {
        /// The host's own, by default.
        #[serde(default)]
        environment: Option<String>,
    },
    Emit {
        event: String,
        #[serde(default)]
        arguments: Value,
    },
    Call {
        feature: String,
        method: String,
        #[serde(default)]
        arguments: Value,
        /// The first in which the feature has the method, by default.
        #[serde(default)]
        environment: Option<String>,
    },
    Reload {
        ids: Vec<String>,
        #[serde(default)]
        fresh: bool,
    },
    Enable {
        id: String,
    },
    Disable {
        id: String,
    },
    Select(Selection),
    Start {
        environment: String,
    },
    Stop {
        environment: String,
    },
}

/// New values for `--feature` and `--config`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Selection {
    #[serde(default)]
    pub(crate) features: Vec<String>,
    #[serde(default)]
    pub(crate) config: Option<String>,
}

impl Method {
    pub(super) fn names(reach: Reach) -> &'static [&'static str] {
        match reach {
            Reach::Remote => &["emit", "call"],
            Reach::All => &[
                "status", "describe", "config", "emit", "call", "reload", "enable", "disable",
                "select", "start", "stop",
            ],
        }
    }

    /// Does one environment's part of it. A change of features gives a list, with the entry of each.
    pub(crate) fn perform(self, reach: Reach, controller: &Controller) -> Result<Value, Error> {
        let Self::Call { feature, method, arguments, .. } = self else {
            return controller.with_host(move |host| self.perform_on_main_thread(reach, host))?;
        };
        // An isolated plugin may take a while, and this thread waits for it in place of the host's.
        let begin = move |host: &mut Host| {
            host.runtime.begin_call_json(reach, &feature, &method, &arguments)
        };
        controller.with_host(begin)??.wait()
    }

    fn perform_on_main_thread(self, reach: Reach, host: &mut Host) -> Result<Value, Error> {
        let changed = |host: &Host, ids: &[&str]| {
            let status = host.status();
            json!(Vec::from_iter(ids.iter().map(|id| status.feature(id))))
        };
        match self {
            Self::Status {} => Ok(json!(host.status())),
            Self::Describe {} => Ok(json!(host.runtime.members())),
            Self::Config { .. } => Ok(json!(host.supervisor.settings_in_effect()?)),
            Self::Emit { event, arguments } => {
                host.emit_within(reach, &event, &arguments).map(|()| Value::Null)
            }
            Self::Call { .. } => unreachable!("`perform` makes calls itself"),
            Self::Reload { ids, fresh } => {
                let ids: Vec<_> = ids.iter().map(String::as_str).collect();
                let state = if fresh { StatePolicy::Drop } else { StatePolicy::Keep };
                host.supervisor.reload(&ids, state).map(|()| changed(host, &ids))
            }
            Self::Enable { id } => host.enable(&id).map(|()| changed(host, &[&id])),
            Self::Disable { id } => host.disable(&id).map(|()| changed(host, &[&id])),
            Self::Select(Selection { features, config }) => {
                host.supervisor.select(features, config).map(|()| Value::Null)
            }
            Self::Start { environment } | Self::Stop { environment } => {
                Err(error!(NotFound, "this host has not started `{environment}`"))
            }
        }
    }
}
