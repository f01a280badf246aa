//! What an operator can ask of a running host.

use plugyard_api::Error;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::reload::StatePolicy;
use crate::{Controller, Host};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", rename_all = "lowercase")]
pub(crate) enum Method {
    Status {},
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
    },
    Reload {
        id: String,
        /// Others to reload in the same transaction.
        #[serde(default)]
        with: Vec<String>,
        #[serde(default)]
        fresh: bool,
    },
    Enable {
        id: String,
    },
    Disable {
        id: String,
    },
}

impl Method {
    pub(super) const NAMES: [&str; 7] =
        ["status", "config", "emit", "call", "reload", "enable", "disable"];

    pub(crate) fn perform(self, controller: &Controller) -> Result<Value, Error> {
        match self {
            // Not on the main thread, which may be the very thing that is wrong.
            Self::Status {} => Ok(json!(controller.fresh_status())),
            other => controller.with_host(|host| other.perform_on(host))?,
        }
    }

    fn perform_on(self, host: &mut Host) -> Result<Value, Error> {
        let changed = match self {
            Self::Status {} => return Ok(json!(host.status())),
            Self::Config { .. } => return Ok(json!(host.supervisor.settings_in_effect()?)),
            Self::Emit { event, arguments } => {
                return host.emit(&event, &arguments).map(|()| Value::Null);
            }
            Self::Call { feature, method, arguments } => {
                return host.call(&feature, &method, &arguments);
            }
            Self::Reload { id, with, fresh } => {
                let ids: Vec<_> = [&id].into_iter().chain(&with).map(String::as_str).collect();
                let state = if fresh { StatePolicy::Drop } else { StatePolicy::Keep };
                host.supervisor.reload(&ids, state).map(|()| id)
            }
            Self::Enable { id } => host.enable(&id).map(|()| id),
            Self::Disable { id } => host.disable(&id).map(|()| id),
        };
        Ok(json!(host.status().feature(&changed?)))
    }
}
