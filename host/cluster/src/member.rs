//! An environment that another host has started: a host of its own, at the end of one socket.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use plugyard_abi::Buffer;
use plugyard_common::{Error, Problem, error};
use plugyard_loader::CrateLibrary;
use plugyard_loader::platform::ipc::Stream;
use plugyard_planner::resolve::Location;
use plugyard_protocol::decode;
use plugyard_protocol::manifest::MAIN;
use plugyard_runtime::{Controller, Interest, Remote, run_until};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::command::{Command, parse, send_command};
use crate::link::{CommandHandler, Connection, IsWanted, Node, receive};
use crate::methods::FeatureSelection;
use crate::notification::{Reporter, Update};
use crate::options::Configure;
use crate::supervisor::Parent;

/// What the operator has changed since the start, which an environment that starts later catches up on.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Overrides {
    pub(crate) crates: Vec<CrateLibrary>,
    pub(crate) enabled: BTreeSet<String>,
    pub(crate) disabled: BTreeSet<String>,
    pub(crate) selection: Option<FeatureSelection>,
}

/// The first message that an environment gets.
#[derive(Serialize, Deserialize)]
pub(crate) struct MemberConfig {
    pub(crate) here: Location,
    pub(crate) host_options: Value,
    pub(crate) overrides: Overrides,
    pub(crate) call_timeout: Duration,
    pub(crate) interest: Interest,
    pub(crate) has_dashboard: bool,
}

/// The last message of an environment that has lost state as it shut down.
#[derive(Serialize, Deserialize)]
pub(crate) struct FailedShutdown {
    pub(crate) failure: Problem,
}

/// Runs an environment, as the child of the host at `address`, until that hangs up.
pub fn serve_forked_environment(address: &str, configure: &Configure) -> Result<(), Error> {
    serve_as_member(&Parent::join(address)?.1, configure);
    Ok(())
}

/// Runs the environment that the leader at the other end of `stream` asks for, until it hangs up.
pub(crate) fn serve_as_member(stream: &Stream, configure: &Configure) {
    if let Err(error) = try_to_serve(stream, configure) {
        log::error!(target: "plugyard", "{error}");
    }
}

fn try_to_serve(stream: &Stream, configure: &Configure) -> Result<(), Error> {
    let first = receive(stream)
        .map_err(|error| error!(Unavailable, "the host has sent no config: {error}"))?;
    let MemberConfig { here, host_options, overrides, call_timeout, interest, has_dashboard } =
        parse(decode::<&str>(&first)?.as_bytes())?;
    let (mut config, Overrides { crates, enabled, disabled, selection }) =
        (configure(&host_options, &here.address)?, overrides);
    let (controller, connection, is_strict) =
        (config.controller(), Arc::<Connection>::default(), config.desired.is_strict);
    let node = Node::new(&here.address, call_timeout, Box::new(controller.clone()));
    node.attach(connection.clone());
    let reporter = reporter(&node);
    reporter.report_events(&mut config, true);
    if has_dashboard {
        reporter.report_changes(&config);
        reporter.report_history(&mut config);
    }
    if let Some(FeatureSelection { features, preset }) = selection {
        (config.desired.named, config.folders.sources.preset) = (features, preset);
    }
    config.runtime.interest = interest;
    config.folders.crates = crates;
    (config.desired.enabled, config.desired.disabled) = (enabled, disabled);
    config.desired.here = here;
    config.runtime.remote = Some(node.clone());
    let mut engine = config.prepare()?;

    let is_told_to_stop = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let served = connection.serve(stream, &node, || {
                is_told_to_stop.store(true, Ordering::Release);
                node.disconnect();
                controller.shutdown();
            });
            if let Err(error) = served {
                log::error!(target: "plugyard", "`{}` has disconnected from its host: {error}", node.address);
            }
        });
        let outcome =
            engine.driver.boot().and_then(|()| run_until(&mut engine, None, |_| false).map(drop));
        // A feature here has asked for the end, or has failed a strict host.
        if !is_told_to_stop.load(Ordering::Acquire) && (outcome.is_ok() || is_strict) {
            let failure = outcome.as_ref().err().map(|error| {
                Problem::from(&error.with_message(format!("in `{}`, {error}", node.address)))
            });
            drop(send_command::<()>(&node, MAIN, &Command::Shutdown { failure }, call_timeout));
        }
        // The leader may have stopped answering by now, but it still reads.
        if let Err(error) = engine.shut_down() {
            let failure =
                Problem::from(&error.with_message(format!("in `{}`, {error}", node.address)));
            drop(
                node.tell(
                    MAIN,
                    &serde_json::to_vec(&FailedShutdown { failure }).unwrap_or_default(),
                ),
            );
        }
        connection.close();
        outcome.or_else(|error| if is_strict { Ok(()) } else { Err(error) })
    })
}

fn reporter(node: &Arc<Node>) -> Reporter {
    let weak = Arc::downgrade(node);
    Reporter::new(&node.address, move |notification| {
        let Some(node) = weak.upgrade() else { return };
        let told = node.tell(MAIN, &serde_json::to_vec(&notification).unwrap_or_default());
        if let (Err(error), Update::Event { is_remote: true, .. }) = (told, notification.update) {
            node.lose(&format!("pages: {error}"));
        }
    })
}

impl CommandHandler for Controller {
    fn handle_command(
        &self,
        node: &Node,
        command: &[u8],
        is_wanted: IsWanted<'_>,
    ) -> Result<Buffer, Error> {
        Ok(parse::<Command>(command)?.answer(self, node, is_wanted))
    }

    fn handle_note(&self, note: &[u8]) {
        if let Ok(interest) = serde_json::from_slice(note) {
            self.send(move |engine| engine.runtime.set_interest(interest));
        }
    }
}
