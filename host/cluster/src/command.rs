//! The commands that a host sends to its environments, or carries out itself.

use std::time::Duration;

use plugyard_abi::{Buffer, Status};
use plugyard_common::{Error, Problem, error};
use plugyard_loader::CrateLibrary;
use plugyard_protocol::check;
use plugyard_runtime::{Access, Controller, fail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::link::{IsWanted, Node};
use crate::methods::{self, Method};

/// It travels as JSON.
#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    Operator(Access, Method),
    Crates(Vec<CrateLibrary>, Duration),
    IsIdle,
    WhoIsStuck,
    /// To the leader.
    Shutdown {
        failure: Option<Problem>,
    },
}

/// The answer to a command. An error goes as its status and its problem, and so loses nothing.
type Answer<T> = Result<T, (u32, Problem)>;

impl Command {
    pub(crate) fn perform(
        self,
        controller: &Controller,
        node: &Node,
        is_wanted: IsWanted<'_>,
    ) -> Result<Value, Error> {
        match self {
            Self::Operator(access, method) => {
                methods::perform(method, access, controller, node, is_wanted)
            }
            Self::WhoIsStuck => Ok(json!(controller.status().stuck)),
            Self::Crates(crates, time) => controller
                .with_engine(move |engine| engine.driver.replace_crates(&crates, time))
                .map(Value::from),
            Self::IsIdle => controller.with_engine(|engine| engine.runtime.is_idle().into()),
            Self::Shutdown { .. } => {
                controller.shutdown();
                Ok(Value::Null)
            }
        }
    }

    pub(crate) fn encode(&self) -> String {
        json!(self).to_string()
    }

    /// Performs it for another host, and encodes the answer.
    pub(crate) fn answer(
        self,
        controller: &Controller,
        node: &Node,
        is_wanted: IsWanted<'_>,
    ) -> Buffer {
        let answer: Answer<_> = self.perform(controller, node, is_wanted).map_err(|error| {
            let (problem, mut status) = (Problem::from(&error), 0);
            fail(error, |Status(code), _| status = code);
            (status, problem)
        });
        json!(answer).to_string().as_bytes().into()
    }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes).map_err(|error| {
        error!(Mismatch, "a message from another environment cannot be parsed: {error}")
    })
}

pub(crate) fn send_command<T: DeserializeOwned>(
    node: &Node,
    to: &str,
    command: &Command,
    timeout: Duration,
) -> Result<T, Error> {
    read_answer(&node.command(to, command.encode().as_bytes(), timeout, &|| true)?)
}

pub(crate) fn read_answer<T: DeserializeOwned>(answer: &[u8]) -> Result<T, Error> {
    let answer: Answer<T> = parse(answer)?;
    answer.map_err(|(status, problem)| {
        let error = check(Status(status), problem.message.as_bytes()).err();
        error.unwrap_or_else(|| error!(Failed, "{problem}")).with_detail(problem)
    })
}
