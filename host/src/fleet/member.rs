//! An environment that another host has started: a host of its own, at the end of one socket.

use std::collections::BTreeSet;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use plugyard_abi::Buffer;
use plugyard_api::Error;
use plugyard_protocol::decode;
use serde::{Deserialize, Serialize};

use super::command::{Command, send_command};
use super::{Fleet, News, Reporter};
use crate::catalog::MAIN;
use crate::control::Selection;
use crate::link::{self, Node, Officer, Wire};
use crate::reload::LooseLibrary;
use crate::resolve::Here;
use crate::runtime::{Interest, Remote};
use crate::sync::lock;
use crate::text::error;
use crate::{Builder, Controller};

/// The hidden subcommand that a forked environment is started with.
pub(crate) const SUBCOMMAND: &str = "forked-environment";

/// The first message that an environment gets.
#[derive(Serialize, Deserialize)]
pub(crate) struct Assignment {
    pub(crate) here: Here,
    pub(crate) recipe: serde_json::Value,
    libraries: Vec<LooseLibrary>,
    disabled: BTreeSet<String>,
    selection: Option<Selection>,
    call_timeout: Duration,
    interest: Interest,
    has_dashboard: bool,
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
            selection: state.selection.clone(),
            call_timeout: orders.call_timeout,
            interest: state.interest,
            has_dashboard: orders.has_dashboard,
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
    let Assignment {
        here,
        libraries,
        disabled,
        selection,
        call_timeout,
        interest,
        has_dashboard,
        ..
    } = assignment;
    let (controller, wire, is_strict) =
        (builder.controller(), Arc::<Wire>::default(), builder.wishes.is_strict);
    let node = Node::new(&here.address, call_timeout, Box::new(controller.clone()));
    node.attach(wire.clone());
    let reporter = reporter(&node);
    reporter.report_events(&mut builder, true);
    if has_dashboard {
        reporter.report_changes(&builder);
        reporter.report_history(&mut builder);
    }
    if let Some(Selection { features, config }) = selection {
        (builder.wishes.named, builder.wishes.sources.preset) = (features, config);
    }
    builder.options.interest = interest;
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

fn reporter(node: &Arc<Node>) -> Reporter {
    let weak = Arc::downgrade(node);
    Reporter::new(&node.address, move |bulletin| {
        let Some(node) = weak.upgrade() else { return };
        let told = node.tell(MAIN, &serde_json::to_vec(&bulletin).unwrap_or_default());
        if let (Err(error), News::Event { is_remote: true, .. }) = (told, bulletin.news) {
            node.lose(&format!("pages: {error}"));
        }
    })
}

impl Officer for Controller {
    fn obey(&self, node: &Node, command: &[u8]) -> Result<Buffer, Error> {
        Command::obey(command, self, node)
    }

    fn hear(&self, note: &[u8]) {
        if let Ok(interest) = serde_json::from_slice(note) {
            self.send(move |host| host.runtime.set_interest(interest));
        }
    }
}
