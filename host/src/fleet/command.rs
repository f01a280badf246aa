//! What one host has another do, or does itself.

use std::time::Duration;

use plugyard_abi::Buffer;
use plugyard_api::Error;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Controller;
use crate::control::Method;
use crate::link::Node;
use crate::reload::LooseLibrary;
use crate::runtime::{EnvironmentStatus, Reach, Remote};
use crate::text::error;

/// It travels as JSON.
#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    Operator(Reach, Method),
    Libraries(Vec<LooseLibrary>, Duration),
    IsIdle,
    WhoIsStuck,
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

    pub(super) fn perform(self, controller: &Controller, node: &Node) -> Result<Value, Error> {
        match self {
            // Not on the main thread, which may be the very thing that is wrong.
            Self::Operator(_, Method::Status {}) => {
                let mut status = controller.fresh_status();
                status.environments.push(own_status(node));
                Ok(json!(status))
            }
            Self::Operator(reach, method) => method.perform(reach, controller),
            Self::WhoIsStuck => Ok(json!(controller.status().stuck)),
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

pub(super) fn own_status(node: &Node) -> EnvironmentStatus {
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

pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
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
