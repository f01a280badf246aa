//! Isolated plugins, other environments, and NATS.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use plugyard_cluster::{Cluster, ClusterOptions, Mode};
use plugyard_common::text::suggest;
use plugyard_common::{Error, error};
use plugyard_loader::{CrateLibrary, Scanner};
use plugyard_planner::resolve::{self, Candidate, Goal};
use plugyard_runtime::{DEFAULT_TIMEOUT, EngineConfig};
use serde_json::Value;

use super::member::{Extension, MemberOptions, add_isolator, configure};

const DEFAULT_RESTARTS: u32 = 10;

#[derive(Default)]
pub(crate) struct ClusterSetup {
    /// Whether the host runs more than its own environment, or can be reached from outside.
    pub(crate) is_wanted: bool,
    /// Whether it runs the one environment of its config, and starts no others.
    pub(crate) stands_alone: bool,
    pub(crate) mode: Mode,
    pub(crate) modes: BTreeMap<String, Mode>,
    pub(crate) instances: BTreeMap<String, u8>,
    pub(crate) call_timeout: Option<Duration>,
    pub(crate) isolate_timeout: Option<Duration>,
    pub(crate) max_restarts: Option<u32>,
    pub(crate) has_dashboard: bool,
    /// The URL of a server, and the application's name there.
    pub(crate) nats: Option<(String, String)>,
    /// What each other environment does besides, and the value that it is given for that.
    pub(crate) extension: Option<(Extension, Value)>,
}

impl ClusterSetup {
    pub(super) fn create(&self, config: &mut EngineConfig) -> Option<Arc<Cluster>> {
        config.desired.max_restarts = self.max_restarts.unwrap_or(DEFAULT_RESTARTS);
        add_isolator(config, self.isolate_timeout);
        let (extension, value) = self.extension.clone().unzip();
        let options = |config: &EngineConfig| ClusterOptions {
            mode: self.mode,
            modes: self.modes.clone(),
            instances: self.instances.clone(),
            call_timeout: self.call_timeout.unwrap_or(DEFAULT_TIMEOUT),
            has_dashboard: self.has_dashboard,
            host_options: serde_json::to_value(MemberOptions::of(
                config,
                self.isolate_timeout,
                value.unwrap_or_default(),
            ))
            .unwrap_or_default(),
            configure: configure(extension),
        };
        self.is_wanted.then(|| Cluster::new(options(config), config))
    }

    /// Decides which environments this host runs or starts. Call it once all the plugins are known.
    pub(super) fn place(&self, cluster: &Cluster, config: &mut EngineConfig) -> Result<(), Error> {
        if self.stands_alone {
            config.desired.here.candidate = candidate_of(config)?;
            cluster.stand_alone(config);
        } else {
            cluster.lead(config);
        }
        Ok(())
    }

    pub(super) fn join(&self, cluster: &Cluster) -> Result<(), Error> {
        self.nats.iter().try_for_each(|(url, application)| cluster.join(url, application))
    }
}

/// The chosen candidate of the host's environment, if that is contextual.
fn candidate_of(
    EngineConfig { desired, folders, libraries, .. }: &EngineConfig,
) -> Result<Option<String>, Error> {
    let (name, mut others) = (desired.here.name(), CrateLibrary::read(&folders.crates));
    others.plugins.extend(libraries.linked.iter().map(|(file, _)| file.clone()));
    let files = Scanner::with_search_path(folders.search_path.clone())
        .scan(&folders.folders, &others)
        .plugins;
    resolve::check_names(&files, &desired.named)?;
    let candidates = Vec::from_iter(files.iter().map(|file| Candidate::new(file)));
    let manifests = Vec::from_iter(files.iter().map(|file| &file.manifest));
    let layout = resolve::resolve(&candidates, &Goal::new(&desired.named))
        .layout(&manifests, &desired.choices)?;
    let help = || suggest(name, layout.keys().map(String::as_str));
    let environment = layout
        .get(name)
        .ok_or_else(|| error!(NotFound, "there is no environment `{name}`{}", help()))?;
    match environment.browser {
        Some(kind) => Err(error!(
            Failed,
            "`{name}` is a browser's {kind}\nhelp: leave out `--env`, and open the link that is printed"
        )),
        None => Ok(environment.candidate.clone()),
    }
}
