//! How the operator wants environments to run.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use plugyard_common::Error;
use plugyard_common::text::suggest;
use plugyard_planner::resolve::{EnvironmentPlan, Layout, Location};
use plugyard_protocol::manifest::MAIN;
use plugyard_runtime::EngineConfig;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// How an environment runs on this machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Mode {
    /// On a thread, reached at the host's address.
    #[default]
    SameServer,
    /// On a thread with an address of its own.
    NewServer,
    /// In a child process, which is started again if it ends.
    Forked,
}

impl Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Describes the host of an environment, from the leader's `host_options` and its address.
pub type Configure = Arc<dyn Fn(&Value, &str) -> Result<EngineConfig, Error> + Send + Sync>;

/// What the operator has said about environments.
pub struct ClusterOptions {
    /// How an environment runs, unless `modes` says otherwise.
    pub mode: Mode,
    /// By the name of an environment, or of its chosen candidate.
    pub modes: BTreeMap<String, Mode>,
    /// How many instances each multi environment has, if not two.
    pub instances: BTreeMap<String, u8>,
    /// How long a call to another environment is waited for.
    pub call_timeout: Duration,
    /// Whether the environments are to report their logs and traces.
    pub has_dashboard: bool,
    /// Whatever `configure` needs to describe a host like this one.
    pub host_options: Value,
    /// Is called on the thread of each environment that runs in this process.
    pub configure: Configure,
}

impl ClusterOptions {
    /// The address of each instance of an environment.
    pub fn addresses(&self, name: &str, environment: &EnvironmentPlan) -> Vec<String> {
        if !environment.multi {
            return vec![name.to_owned()];
        }
        let count = self.instances.get(name).copied().unwrap_or(2);
        (0..count).map(|number| format!("{name}/{number}")).collect()
    }

    /// Each instance that the leader is to start, by its address.
    pub(crate) fn instances_to_start(&self, layout: &Layout) -> BTreeMap<String, (Location, Mode)> {
        let mut instances = BTreeMap::new();
        for (name, environment) in layout
            .iter()
            .filter(|(name, environment)| *name != MAIN && environment.browser.is_none())
        {
            let mode = [name]
                .into_iter()
                .chain(&environment.candidate)
                .find_map(|own| self.modes.get(own));
            for address in self.addresses(name, environment) {
                let here =
                    Location { address: address.clone(), candidate: environment.candidate.clone() };
                instances.insert(address, (here, *mode.unwrap_or(&self.mode)));
            }
        }
        instances
    }

    pub(crate) fn warn_of_unknown_names(&self, layout: &Layout) {
        let names = layout
            .iter()
            .flat_map(|(name, environment)| environment.candidate.iter().chain([name]));
        let known: Vec<_> = names.map(String::as_str).collect();
        let named = self.modes.keys().chain(self.instances.keys());
        for unknown in named.filter(|name| !known.contains(&name.as_str())) {
            let help = suggest(unknown, known.iter().copied());
            log::warn!(target: "plugyard", "there is no environment `{unknown}`{help}");
        }
    }
}
