//! The hosts that a host starts: how each is made like the first, and how a child process becomes one.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use plugyard_api::Setup;
use plugyard_cluster::{
    Configure, Isolation, Role, Timeouts, serve_forked_environment, serve_isolated_plugin,
};
use plugyard_common::{Error, error};
use plugyard_loader::platform::crash;
use plugyard_planner::config::Sources;
use plugyard_protocol::Setting;
use plugyard_runtime::{EngineConfig, StateOptions, logging};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Embedder;
use crate::embedder::link;

/// Adds to the config of another environment, on its thread.
pub(crate) type Extension = Arc<dyn Fn(&Value, &mut EngineConfig) + Send + Sync>;

/// The first host's config as it was at start, so that an environment that starts later agrees with the others.
#[derive(Serialize, Deserialize)]
pub(super) struct MemberOptions {
    folders: Vec<PathBuf>,
    search_path: Vec<PathBuf>,
    sources: Sources,
    /// The manifests of the linked features, which its plans must know of.
    linked: Vec<String>,
    named: Vec<String>,
    choices: BTreeMap<String, String>,
    isolated: BTreeSet<String>,
    isolate_timeout: Option<Duration>,
    max_restarts: u32,
    is_strict: bool,
    watches: bool,
    stop_timeout: Duration,
    watchdog: Duration,
    measures_time: bool,
    context: Setting,
    state: Option<StateOptions>,
    copies: Option<PathBuf>,
    /// For the extension.
    extra: Value,
}

impl MemberOptions {
    pub(super) fn of(
        config: &EngineConfig,
        isolate_timeout: Option<Duration>,
        extra: Value,
    ) -> Self {
        let EngineConfig { desired, folders, libraries, runtime, state, .. } = config;
        Self {
            folders: folders.folders.clone(),
            search_path: folders.search_path.clone(),
            sources: folders.sources.clone(),
            linked: libraries
                .linked
                .iter()
                .map(|(file, _)| json!(file.manifest).to_string())
                .collect(),
            named: desired.named.clone(),
            choices: desired.choices.clone(),
            isolated: desired.isolated.clone(),
            isolate_timeout,
            max_restarts: desired.max_restarts,
            is_strict: desired.is_strict,
            watches: desired.watches,
            stop_timeout: runtime.stop_timeout,
            watchdog: runtime.watchdog,
            measures_time: runtime.measures_time,
            context: runtime.context.clone(),
            state: state.clone(),
            copies: libraries.copies.clone(),
            extra,
        }
    }

    fn into_config(self) -> Result<EngineConfig, Error> {
        let mut config = EngineConfig::default();
        let EngineConfig { desired, folders, libraries, runtime, state, .. } = &mut config;
        (folders.folders, folders.search_path, folders.sources) =
            (self.folders, self.search_path, self.sources);
        (desired.named, desired.choices, desired.isolated) =
            (self.named, self.choices, self.isolated);
        (desired.max_restarts, desired.is_strict, desired.watches) =
            (self.max_restarts, self.is_strict, self.watches);
        (runtime.stop_timeout, runtime.watchdog) = (self.stop_timeout, self.watchdog);
        (runtime.measures_time, runtime.context) = (self.measures_time, self.context);
        (*state, libraries.copies) = (self.state, self.copies);
        for manifest in &self.linked {
            let refuse = |_: &mut Setup<Embedder>| {
                Err("a linked feature runs only in the program's own environment".into())
            };
            libraries.linked.push(link(manifest, refuse)?);
        }
        add_isolator(&mut config, self.isolate_timeout);
        Ok(config)
    }
}

pub(crate) fn add_isolator(config: &mut EngineConfig, timeout: Option<Duration>) {
    config.libraries.isolator = Some(Box::new(Isolation {
        timeouts: Timeouts::new(timeout, config.runtime.watchdog),
        copies: config.libraries.copies.clone(),
        scratch: None,
        controller: config.controller(),
    }));
}

/// Describes the host of an environment that another has started.
pub(super) fn configure(extension: Option<Extension>) -> Configure {
    Arc::new(move |options, address| {
        let mut options = MemberOptions::deserialize(options)
            .map_err(|error| error!(Failed, "the host's options cannot be passed on: {error}"))?;
        logging::enter_environment(address);
        let (extra, mut config) = (options.extra.take(), options.into_config()?);
        address.clone_into(&mut config.desired.here.address);
        extension.iter().for_each(|extend| extend(&extra, &mut config));
        Ok(config)
    })
}

/// If a host has started this process, does the work that it was started for, and exits. Otherwise it returns at once.
///
/// A host runs an [isolated](crate::Builder::isolate) plugin or a [forked](crate::Mode::Forked) environment by
/// starting the same program again. [`Builder::start`](crate::Builder::start) calls this for you. Call it first in
/// `main`, after setting a logger, if the program does anything else before that, such as parsing its arguments or
/// opening a window.
pub fn serve_if_child() {
    if let Some(outcome) = serve_as_child(None) {
        let code = outcome.inspect_err(|error| eprintln!("error: {error}")).is_err().into();
        std::process::exit(code);
    }
}

/// How the work has ended, if this process is a child.
pub(crate) fn serve_as_child(extension: Option<Extension>) -> Option<Result<(), Error>> {
    let [role, address] = Vec::from_iter(std::env::args_os().skip(1)).try_into().ok()?;
    let mut roles = [Role::IsolatedPlugin, Role::ForkedEnvironment].into_iter();
    let (role, address) = (roles.find(|own| role == own.subcommand())?, address.to_str()?);
    crash::install();
    Some(match role {
        Role::ForkedEnvironment => serve_forked_environment(address, &configure(extension)),
        _ => serve_isolated_plugin(address),
    })
}
