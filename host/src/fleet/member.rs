//! An environment that another host has started: a host of its own, at the end of one socket.

use std::collections::BTreeSet;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use plugyard_api::Error;
use plugyard_api::internal::decode;
use serde::{Deserialize, Serialize};

use super::Fleet;
use super::operate::{Command, send_command};
use crate::Builder;
use crate::catalog::MAIN;
use crate::link::{self, Node, Wire};
use crate::reload::LooseLibrary;
use crate::resolve::Here;
use crate::sync::lock;
use crate::text::error;

/// The hidden subcommand that a forked environment is started with.
pub(crate) const SUBCOMMAND: &str = "forked-environment";

/// The first message that an environment gets.
#[derive(Serialize, Deserialize)]
pub(crate) struct Assignment {
    pub(crate) here: Here,
    pub(crate) recipe: serde_json::Value,
    libraries: Vec<LooseLibrary>,
    disabled: BTreeSet<String>,
    call_timeout: Duration,
}

impl Assignment {
    pub(super) fn new(fleet: &Fleet, here: Here) -> Self {
        let (state, orders) = (lock(&fleet.state), &fleet.orders);
        let (libraries, disabled) = (state.libraries.clone(), state.disabled.clone());
        Self {
            here,
            recipe: orders.recipe.clone(),
            libraries,
            disabled,
            call_timeout: orders.call_timeout,
        }
    }
}

/// Runs the environment that the leader at the other end of `stream` assigns, until it hangs up.
pub(crate) fn serve_as_member(
    stream: &UnixStream,
    build: fn(&Assignment) -> Result<Builder, Error>,
) {
    if let Err(error) = try_to_serve(stream, build) {
        log::error!(target: "plugyard", "{error}");
    }
}

fn try_to_serve(
    stream: &UnixStream,
    build: fn(&Assignment) -> Result<Builder, Error>,
) -> Result<(), Error> {
    let unassigned =
        |error: &dyn std::fmt::Display| error!(Unavailable, "there is no assignment: {error}");
    let first = link::receive(stream).map_err(|error| unassigned(&error))?;
    let assignment: Assignment =
        serde_json::from_str(decode(&first)?).map_err(|error| unassigned(&error))?;
    let mut builder = build(&assignment)?;
    let Assignment { here, libraries, disabled, call_timeout, .. } = assignment;
    let (controller, wire, is_strict) =
        (builder.controller(), Arc::<Wire>::default(), builder.wishes.is_strict);
    let obeying = controller.clone();
    let obey = move |node: &Node, command: &[u8]| Command::obey(command, &obeying, node);
    let node = Node::new(&here.address, call_timeout, Box::new(obey));
    node.attach(wire.clone());
    (builder.libraries, builder.wishes.disabled) = (libraries, disabled);
    builder.options.here = here;
    builder.options.remote = Some(node.clone());
    let mut host = builder.prepare()?;

    let is_dismissed = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let served = wire.serve(stream, &node, || {
                is_dismissed.store(true, Ordering::Release);
                node.disconnect();
                controller.shutdown();
            });
            if let Err(error) = served {
                log::error!(target: "plugyard", "`{}` has dropped its host: {error}", node.address);
            }
        });
        let outcome = host.supervisor.boot().and_then(|()| host.run());
        // A feature here has asked for the end, or has failed a strict host.
        if !is_dismissed.load(Ordering::Acquire) && (outcome.is_ok() || is_strict) {
            let failure =
                outcome.as_ref().err().map(|error| format!("in `{}`, {error}", node.address));
            drop(send_command::<()>(&node, MAIN, &Command::Shutdown { failure }, call_timeout));
        }
        drop(host);
        wire.close();
        outcome.or_else(|error| if is_strict { Ok(()) } else { Err(error) })
    })
}
