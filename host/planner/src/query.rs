//! Answers questions about the plan: what was found, and what a browser would run.

use std::collections::HashSet;
use std::rc::Rc;

use plugyard_common::catalog::{Digest, Module, PluginFile};
use plugyard_common::text::suggest;
use plugyard_common::{Error, error, json};
use plugyard_protocol::manifest::Manifest;
use serde::Serialize;
use serde_json::Value;

use crate::candidates::{Build, Planned, manifests};
use crate::config::Settings;
use crate::resolve::{Goal, Layout, Location, check_names};
use crate::state::PlannerState;

/// The planner's state, for reading.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub(crate) state: &'a PlannerState,
    pub(crate) planned: &'a Planned,
}

/// One build that the folders hold.
#[derive(Debug, Serialize)]
pub struct Found {
    #[serde(flatten)]
    manifest: Manifest,
    file: String,
    #[serde(rename = "fixture")]
    is_fixture: bool,
    #[serde(rename = "planned")]
    is_planned: bool,
}

/// What one browser environment runs.
#[derive(Debug)]
pub struct Page {
    /// Every environment of the application, as the page's choice of feature makes it.
    pub layout: Layout,
    /// In setup order.
    pub features: Vec<PageFeature>,
}

/// One feature, as a page's script takes it.
#[derive(Debug, Serialize)]
pub struct PageFeature {
    id: String,
    version: String,
    /// Those that live here too.
    requires: Vec<String>,
    /// The digest of its source.
    module: String,
    config: Value,
}

impl<'a> Query<'a> {
    /// The plugins that the latest scan has found.
    pub fn files(self) -> &'a [Rc<PluginFile>] {
        &self.state.folders.catalog.plugins
    }

    /// The features that are asked for by name.
    pub fn named(self) -> &'a [String] {
        &self.state.desired.named
    }

    /// The latest good settings.
    pub fn settings(self) -> &'a Settings {
        &self.state.folders.settings
    }

    /// The ids of the running features, in setup order.
    pub fn running(self) -> Vec<String> {
        self.state.features.ordered_ids(|_| true)
    }

    /// Every build, chosen or not.
    pub fn found(self) -> Vec<Found> {
        let steps = self.planned.resolve_for(&self.state.goal()).steps;
        let chosen: HashSet<_> = steps.iter().map(|step| step.candidate).collect();
        let found = |(at, Build { file, .. }): (usize, &Build)| Found {
            manifest: file.manifest.clone(),
            file: file.path.display().to_string(),
            is_fixture: file.is_fixture,
            is_planned: chosen.contains(&at),
        };
        self.planned.builds.iter().enumerate().map(found).collect()
    }

    /// The source of a browser's module.
    pub fn module(self, digest: Digest) -> Option<Module> {
        let mut modules = self.planned.builds.iter().flat_map(|build| build.file.modules.values());
        modules.find(|module| module.digest == digest).cloned()
    }

    /// The browser environment `name`, with this feature in place of the host's.
    pub fn page(
        self,
        name: &str,
        feature: Option<String>,
        read_settings: impl FnOnce() -> Result<Settings, Error>,
    ) -> Result<Page, Error> {
        let (named, builds) = (Vec::from_iter(feature), &self.planned.builds);
        check_names(self.files(), &named)?;
        let mut goal = self.state.goal();
        if !named.is_empty() {
            goal = Goal { running: goal.running, ..Goal::new(&named) };
        }
        let plan = self.planned.resolve_for(&goal);
        if let Some((at, reason)) = plan.skipped.first().filter(|_| !named.is_empty()) {
            return Err(error!(NotFound, "{} cannot run\n{reason}", builds[*at].file.manifest));
        }
        let (manifests, mut choices) = (manifests(builds), self.state.desired.choices.clone());
        choices.retain(|name, _| {
            plan.steps.iter().any(|step| manifests[step.candidate].lives_in(name))
        });
        let layout = plan.layout(&manifests, &choices)?;
        let pages = || layout.iter().filter(|(_, environment)| environment.browser.is_some());
        let Some((_, environment)) = pages().find(|(known, _)| *known == name) else {
            let help = suggest(name, pages().map(|(known, _)| known.as_str()));
            return Err(error!(
                NotFound,
                "no feature runs in a browser environment `{name}`{help}"
            ));
        };

        let shared = read_settings()?;
        let private = shared.private_to(name);
        let describe = |PluginFile { manifest, modules, .. }: &PluginFile| {
            // The settings that its native half shares may hold secrets.
            let is_native_too = manifest.environments.iter().any(|own| own.browser.is_none());
            let settings = if is_native_too { &private } else { &shared };
            Ok(PageFeature {
                id: manifest.id.clone(),
                version: manifest.version.to_string(),
                requires: manifest
                    .required()
                    .map(|edge| edge.id.clone())
                    .filter(|id| environment.features.contains(id))
                    .collect(),
                module: modules
                    .get(name)
                    .map(|module| module.digest.to_string())
                    .unwrap_or_default(),
                config: json::from_setting(&settings.merge(&manifest.id, None, &[])?.value),
            })
        };
        let here = Location { address: name.to_owned(), candidate: environment.candidate.clone() };
        let steps = plan.steps_in(&manifests, &here);
        let features = steps.iter().map(|step| describe(&builds[step.candidate].file));
        Ok(Page { features: features.collect::<Result<_, Error>>()?, layout })
    }
}
