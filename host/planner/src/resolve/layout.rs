//! Which environments a plan has, and what runs in each.

use std::collections::{BTreeMap, BTreeSet};

use plugyard_common::text::{Suggestion, list, suggest};
use plugyard_common::{AsProblem, Error};
use plugyard_protocol::environment_of;
use plugyard_protocol::manifest::{BrowserKind, MAIN, Manifest};
use serde::{Deserialize, Serialize};

use super::{Plan, Step, post_order};

/// The environments by name, `main` among them.
pub type Layout = BTreeMap<String, EnvironmentPlan>;

/// What runs in one environment.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct EnvironmentPlan {
    /// Whether it has several instances.
    pub multi: bool,
    /// The chosen candidate, if the environment is contextual.
    pub candidate: Option<String>,
    /// With none, it is native.
    pub browser: Option<BrowserKind>,
    /// In setup order.
    pub features: Vec<String>,
}

/// The environment that one host runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Location {
    /// Its name, and for an instance of a multi environment a slash and a number.
    pub address: String,
    /// The chosen candidate, if the environment is contextual.
    pub candidate: Option<String>,
}

impl Default for Location {
    fn default() -> Self {
        Self { address: MAIN.to_owned(), candidate: None }
    }
}

impl Location {
    /// Its name, without the number of the instance.
    pub fn name(&self) -> &str {
        environment_of(&self.address)
    }

    /// Whether this feature has anything to run here.
    pub fn has(&self, manifest: &Manifest) -> bool {
        manifest.lives_in(self.name())
            && manifest
                .context_of
                .as_ref()
                .is_none_or(|own| Some(&own.candidate) == self.candidate.as_ref())
    }
}

/// Why a plan has no layout.
#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum LayoutError<'a> {
    #[error("there is no environment `{environment}`{suggestion}")]
    UnknownEnvironment { environment: &'a str, suggestion: Suggestion },
    #[error("{feature} puts `{MAIN}` in a browser")]
    MainInBrowser { feature: &'a str },
    #[error(
        "{decider} makes the environment `{environment}` a browser's {browser}, and {feature} has no module for that\n\
         help: write `environments({environment}({browser} = \"module.js\"))` in its `#[plugin]`"
    )]
    NoBrowserModule {
        environment: &'a str,
        browser: BrowserKind,
        decider: &'a str,
        feature: &'a str,
    },
    #[error(
        "{by} names `{candidate}`, which is not a candidate of the environment `{environment}`{suggestion}"
    )]
    UnknownCandidate {
        environment: &'a str,
        candidate: &'a str,
        by: &'a str,
        suggestion: Suggestion,
    },
    #[error("{} both list the candidates of the environment `{environment}`", list(features))]
    CandidatesListedTwice { environment: &'a str, features: [&'a str; 2] },
    #[error("{feature} gives the environment `{environment}` no default candidate")]
    NoDefaultCandidate { environment: &'a str, feature: &'a str },
    #[error(
        "the context of `{environment}` as `{candidate}` is given by {}\n\
         help: exactly one plugin that runs must have `context_of({environment} = {candidate})`",
        if features.is_empty() { "nobody".to_owned() } else { list(features) }
    )]
    NoSingleContext { environment: &'a str, candidate: &'a str, features: Vec<&'a str> },
    #[error(
        "{} chooses `{candidate}` for the environment `{environment}`, and {} chooses `{other}`\n\
         help: settle it with `--choose {environment}={candidate}`",
        features[0], features[1]
    )]
    ChoicesDiffer {
        environment: &'a str,
        features: [&'a str; 2],
        candidate: &'a str,
        other: &'a str,
    },
}

impl AsProblem for LayoutError<'_> {}

/// The context of an environment decides what kind it is. Where there is none, all must agree.
fn browser_kind(name: &str, inhabitants: &[&Manifest]) -> Result<Option<BrowserKind>, Error> {
    let context = inhabitants.iter().find(|manifest| manifest.context_of.is_some());
    let with_module = || inhabitants.iter().find(|manifest| manifest.browser_kind(name).is_some());
    let decider = context.or_else(with_module);
    let Some((decider, kind)) = decider.and_then(|own| Some((own, own.browser_kind(name)?))) else {
        return Ok(None);
    };
    match inhabitants.iter().find(|other| other.browser_kind(name) != Some(kind)) {
        _ if name == MAIN => Err(LayoutError::MainInBrowser { feature: &decider.id }.to_error()),
        Some(other) => Err(LayoutError::NoBrowserModule {
            environment: name,
            browser: kind,
            decider: &decider.id,
            feature: &other.id,
        }
        .to_error()),
        None => Ok(Some(kind)),
    }
}

/// Each method takes the manifest of each candidate.
impl Plan {
    /// The environments of this plan. `choices` are the operator's, which beat those of features.
    pub fn layout(
        &self,
        manifests: &[&Manifest],
        choices: &BTreeMap<String, String>,
    ) -> Result<Layout, Error> {
        let planned = || self.steps.iter().map(|step| manifests[step.candidate]);
        let mut layout = Layout::from([(MAIN.to_owned(), EnvironmentPlan::default())]);
        for environment in planned().flat_map(|manifest| &manifest.environments) {
            layout.entry(environment.name.clone()).or_default().multi |= environment.multi;
        }
        if let Some(unknown) = choices.keys().find(|name| !layout.contains_key(*name)) {
            let suggestion = suggest(unknown, layout.keys().map(String::as_str));
            return Err(
                LayoutError::UnknownEnvironment { environment: unknown, suggestion }.to_error()
            );
        }
        for (name, environment) in &mut layout {
            environment.candidate = self.choose(manifests, name, choices.get(name))?;
            let here = Location { address: name.clone(), candidate: environment.candidate.clone() };
            let steps = self.steps_in(manifests, &here);
            let inhabitants: Vec<_> = steps.iter().map(|step| manifests[step.candidate]).collect();
            environment.browser = browser_kind(name, &inhabitants)?;
            environment.features = inhabitants.iter().map(|manifest| manifest.id.clone()).collect();
        }
        Ok(layout)
    }

    /// The steps of one environment. Its context comes first, and all else there depends on it.
    pub(crate) fn steps_in(&self, manifests: &[&Manifest], here: &Location) -> Vec<Step> {
        let mut steps = BTreeMap::new();
        let mut order = Vec::new();
        for &Step { candidate, ref dependencies, .. } in
            self.steps.iter().filter(|step| here.has(manifests[step.candidate]))
        {
            let (dependencies, elsewhere) =
                dependencies.iter().partition(|&&other| here.has(manifests[other]));
            steps.insert(candidate, Step { candidate, dependencies, elsewhere });
            order.push(candidate);
        }
        if let Some(context) =
            order.iter().copied().find(|&build| manifests[build].context_of.is_some())
        {
            let first = post_order(&[context], |build| &steps[&build].dependencies);
            order.retain(|build| !first.contains(build));
            for step in steps.values_mut().filter(|step| {
                !first.contains(&step.candidate) && !step.dependencies.contains(&context)
            }) {
                step.dependencies.push(context);
            }
            order.splice(..0, first);
        }
        order.iter().filter_map(|build| steps.remove(build)).collect()
    }

    /// The candidate of `environment`, if it is contextual.
    fn choose(
        &self,
        manifests: &[&Manifest],
        environment: &str,
        flag: Option<&String>,
    ) -> Result<Option<String>, Error> {
        let planned = || self.steps.iter().map(|step| (step.candidate, manifests[step.candidate]));
        let mut declarations = planned()
            .flat_map(|(_, manifest)| manifest.environments.iter().map(move |own| (manifest, own)));
        let declared =
            declarations.find(|(_, own)| own.name == environment && !own.candidates.is_empty());
        let candidates = declared.map_or(&[][..], |(_, own)| &own.candidates);
        let picks: Vec<_> = planned()
            .filter_map(|(build, manifest)| Some((build, manifest.chooses.get(environment)?)))
            .collect();
        let contexts = planned()
            .filter_map(|(_, manifest)| Some((&*manifest.id, manifest.context_of.as_ref()?)));
        let contexts: Vec<_> = contexts
            .filter(|(_, own)| own.environment == environment)
            .map(|(id, own)| (id, &own.candidate))
            .collect();

        let default =
            declared.and_then(|(manifest, own)| Some((&*manifest.id, own.default.as_ref()?)));
        let named = picks
            .iter()
            .map(|&(build, pick)| (&*manifests[build].id, pick))
            .chain(contexts.clone())
            .chain(default);
        if let Some((by, candidate)) = named
            .chain(flag.map(|flag| ("--choose", flag)))
            .find(|(_, pick)| !candidates.contains(pick))
        {
            let suggestion = suggest(candidate, candidates.iter().map(String::as_str));
            return Err(
                LayoutError::UnknownCandidate { environment, candidate, by, suggestion }.to_error()
            );
        }
        let Some((declarer, _)) = declared else { return Ok(None) };
        if let Some((other, _)) =
            declarations.find(|(_, own)| own.name == environment && !own.candidates.is_empty())
        {
            let features = [&*declarer.id, &other.id];
            return Err(LayoutError::CandidatesListedTwice { environment, features }.to_error());
        }
        let no_default = || LayoutError::NoDefaultCandidate { environment, feature: &declarer.id };
        let (_, default) = default.ok_or_else(|| no_default().to_error())?;
        for candidate in candidates {
            let features: Vec<_> =
                contexts.iter().filter(|(_, own)| *own == candidate).map(|(id, _)| *id).collect();
            if features.len() != 1 {
                return Err(
                    LayoutError::NoSingleContext { environment, candidate, features }.to_error()
                );
            }
        }
        Ok(Some(
            flag.map_or_else(
                || self.prevailing(manifests, environment, &picks),
                |flag| Ok(Some(flag)),
            )?
            .unwrap_or(default)
            .clone(),
        ))
    }

    /// A dependent's pick beats that of its dependency.
    fn prevailing<'a>(
        &self,
        manifests: &[&Manifest],
        environment: &str,
        picks: &[(usize, &'a String)],
    ) -> Result<Option<&'a String>, Error> {
        let edges: BTreeMap<_, _> =
            self.steps.iter().map(|step| (step.candidate, &step.dependencies[..])).collect();
        let beaten: BTreeSet<_> = picks
            .iter()
            .flat_map(|(build, _)| post_order(edges[build], |other| edges[&other]))
            .collect();
        let mut standing = picks.iter().filter(|(build, _)| !beaten.contains(build));
        let Some(&(first, pick)) = standing.next() else { return Ok(None) };
        match standing.find(|(_, other)| *other != pick) {
            Some(&(second, other)) => {
                let features = [first, second].map(|build| &*manifests[build].id);
                Err(LayoutError::ChoicesDiffer { environment, features, candidate: pick, other }
                    .to_error())
            }
            None => Ok(Some(pick)),
        }
    }
}
