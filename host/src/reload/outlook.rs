//! Answers questions about the plan: what was found, the settings, what a browser would run.

use std::rc::Rc;

use plugyard_api::{Error, ErrorKind};
use serde::Serialize;
use serde_json::Value;

use super::Supervisor;
use super::offers::{Offer, UNSETTLED};
use crate::catalog::{Digest, Manifest, Module, PluginFile};
use crate::config::{self, Leaf};
use crate::json;
use crate::load::LoadError;
use crate::resolve::{self, Goal, Here, Layout, Plan};
use crate::text::{error, suggest};

#[derive(Debug, Serialize)]
pub(crate) struct Found {
    /// Every build, chosen or not.
    features: Vec<Build>,
    presets: Vec<String>,
    /// As `--feature` and `--config` have it.
    selected: Selected,
}

#[derive(Debug, Serialize)]
struct Build {
    #[serde(flatten)]
    manifest: Manifest,
    file: String,
    #[serde(rename = "fixture")]
    is_fixture: bool,
    #[serde(rename = "planned")]
    is_planned: bool,
}

#[derive(Debug, Serialize)]
struct Selected {
    features: Vec<String>,
    config: Option<String>,
}

/// What one browser environment runs.
pub(crate) struct Page {
    pub(crate) layout: Layout,
    /// In setup order.
    pub(crate) features: Vec<PageFeature>,
}

#[derive(Serialize)]
pub(crate) struct PageFeature {
    id: String,
    version: String,
    /// Those that live here too.
    requires: Vec<String>,
    /// The digest of its source.
    module: String,
    config: Value,
}

impl Supervisor {
    pub(crate) fn found(&self) -> Found {
        let mut is_planned = vec![false; self.offers.len()];
        for step in self.resolve_for(&self.goal()).steps {
            is_planned[step.candidate] = true;
        }
        let build = |(Offer { file, .. }, is_planned): (&Offer, bool)| Build {
            manifest: file.manifest.clone(),
            file: file.path.display().to_string(),
            is_fixture: file.is_fixture,
            is_planned,
        };
        let mut presets = config::presets(&self.wishes.folders);
        presets.retain(|name| !name.contains('.') && name != "default");
        let (features, config) = (self.wishes.named.clone(), self.wishes.sources.preset.clone());
        Found {
            features: self.offers.iter().zip(is_planned).map(build).collect(),
            presets,
            selected: Selected { features, config },
        }
    }

    /// The browser environment `name`, with this feature and preset in place of the host's.
    pub(crate) fn page(
        &self,
        name: &str,
        feature: Option<String>,
        preset: Option<String>,
    ) -> Result<Page, Error> {
        let named = Vec::from_iter(feature);
        resolve::check_names(&self.catalog.plugins, &named)?;
        let running = self.goal().running;
        let plan = self.resolve_for(&if named.is_empty() {
            self.goal()
        } else {
            Goal { running, ..Goal::new(&named) }
        });
        if let Some((at, reason)) = plan.skipped.first().filter(|_| !named.is_empty()) {
            return Err(error!(
                NotFound,
                "{} cannot run\n{reason}", self.offers[*at].file.manifest
            ));
        }
        let manifests: Vec<_> = self.offers.iter().map(|offer| &offer.file.manifest).collect();
        let mut choices = self.wishes.choices.clone();
        choices.retain(|name, _| {
            plan.steps.iter().any(|step| manifests[step.candidate].lives_in(name))
        });
        let layout =
            plan.layout(&manifests, &choices).map_err(|problem| error!(Failed, "{problem}"))?;
        let pages = || layout.iter().filter(|(_, site)| site.browser.is_some());
        let Some((_, site)) = pages().find(|(known, _)| *known == name) else {
            let help = suggest(name, pages().map(|(known, _)| known.as_str()));
            return Err(error!(
                NotFound,
                "no feature runs in a browser environment `{name}`{help}"
            ));
        };

        let preset = preset.or(self.wishes.sources.preset.clone());
        let shared = self.wishes.sources.with_preset(preset).read(&self.wishes.folders, name);
        let shared = shared.map_err(|error| match error.kind() {
            ErrorKind::NotFound => error,
            // It quotes the line at fault, which may be another environment's secret.
            kind => {
                log::warn!(target: "plugyard", "`{name}` cannot have its settings: {error}");
                Error::new(kind, "the settings cannot be read; the host's log says why")
            }
        })?;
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
                    .filter(|id| site.features.contains(id))
                    .collect(),
                module: modules
                    .get(name)
                    .map(|module| module.digest.to_string())
                    .unwrap_or_default(),
                config: json::from_setting(&settings.merge(&manifest.id, None, &[])?.value),
            })
        };
        let here = Here { address: name.to_owned(), candidate: site.candidate.clone() };
        let steps = plan.steps_in(&manifests, &here);
        let features = steps.iter().map(|step| describe(&self.offers[step.candidate].file));
        Ok(Page { features: features.collect::<Result<_, Error>>()?, layout })
    }

    pub(crate) fn module(&self, digest: Digest) -> Option<Module> {
        let mut modules = self.offers.iter().flat_map(|offer| offer.file.modules.values());
        modules.find(|module| module.digest == digest).cloned()
    }

    /// The settings of the running features, as they are in effect.
    pub(crate) fn settings_in_effect(&self) -> Result<Vec<Leaf>, Error> {
        let merged = self.running.keys().map(|id| Ok(self.runtime.settings_of(id)?.leaves()));
        Ok(merged.collect::<Result<Vec<_>, Error>>()?.into_iter().flatten().collect())
    }

    /// The settings that the planned features would start with. Loads them, but sets none up.
    pub(crate) fn settings_in_plan(&mut self) -> Result<Vec<Leaf>, Error> {
        let (offers, plan) = self.plan();
        let mut files: Vec<&Rc<_>> =
            plan.steps.iter().map(|step| &offers[step.candidate].file).collect();
        files.sort_by_key(|file| &file.manifest.id);
        let mut leaves = Vec::new();
        for file in files {
            let code = match self.load(file, None) {
                Ok(code) => code,
                Err(LoadError::Refused(reason)) => return Err(error!(Failed, "{file}: {reason}")),
                Err(LoadError::Unsettled) => return Err(error!(Failed, "{file}: {UNSETTLED}")),
            };
            let merged = self.runtime.config_for(&file.manifest, &code.schema, &self.settings)?;
            merged.encode(&code.schema)?;
            leaves.extend(merged.leaves());
        }
        Ok(leaves)
    }

    fn resolve_for(&self, goal: &Goal<'_>) -> Plan {
        resolve::resolve(&Vec::from_iter(self.offers.iter().map(Offer::candidate)), goal)
    }
}
