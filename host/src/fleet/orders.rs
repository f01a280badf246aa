//! How the operator wants environments to run.

use std::collections::BTreeMap;
use std::time::Duration;

use clap::ValueEnum;
use plugyard_api::Error;
use serde::{Deserialize, Serialize};

use super::Assignment;
use crate::Builder;
use crate::catalog::MAIN;
use crate::resolve::{Here, Layout, Site};
use crate::text::suggest;

/// How an environment runs on this machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Mode {
    /// On a thread, reached at the host's address
    #[default]
    SameServer,
    /// On a thread with an address of its own
    NewServer,
    /// In a child process, which is started again if it ends
    Forked,
}

/// What the operator has said about environments.
pub(crate) struct Orders {
    pub(crate) mode: Mode,
    /// By the name of an environment, or of the candidate that it has come to.
    pub(crate) modes: BTreeMap<String, Mode>,
    pub(crate) instances: BTreeMap<String, u8>,
    pub(crate) call_timeout: Duration,
    pub(crate) stop_timeout: Duration,
    pub(crate) watchdog: Duration,
    pub(crate) max_restarts: u32,
    pub(crate) is_strict: bool,
    pub(crate) has_dashboard: bool,
    /// Whatever `build` needs to describe a host like this one.
    pub(crate) recipe: serde_json::Value,
    pub(crate) build: fn(&Assignment) -> Result<Builder, Error>,
}

impl Orders {
    /// The address of each instance of an environment.
    pub(crate) fn addresses(&self, name: &str, site: &Site) -> Vec<String> {
        if !site.multi {
            return vec![name.to_owned()];
        }
        let count = self.instances.get(name).copied().unwrap_or(2);
        (0..count).map(|number| format!("{name}/{number}")).collect()
    }

    /// Each instance that the leader is to start, by its address.
    pub(super) fn posts(&self, layout: &Layout) -> BTreeMap<String, (Here, Mode)> {
        let mut posts = BTreeMap::new();
        for (name, site) in
            layout.iter().filter(|(name, site)| *name != MAIN && site.browser.is_none())
        {
            let mode =
                [name].into_iter().chain(&site.candidate).find_map(|own| self.modes.get(own));
            for address in self.addresses(name, site) {
                let here = Here { address: address.clone(), candidate: site.candidate.clone() };
                posts.insert(address, (here, *mode.unwrap_or(&self.mode)));
            }
        }
        posts
    }

    pub(super) fn warn_of_strays(&self, layout: &Layout) {
        let names = layout.iter().flat_map(|(name, site)| site.candidate.iter().chain([name]));
        let known: Vec<_> = names.map(String::as_str).collect();
        let named = self.modes.keys().chain(self.instances.keys());
        for stray in named.filter(|name| !known.contains(&name.as_str())) {
            let help = suggest(stray, known.iter().copied());
            log::warn!(target: "plugyard", "there is no environment `{stray}`{help}");
        }
    }
}
