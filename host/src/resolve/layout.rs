//! Which environments a plan has, and what runs in each.

use std::collections::{BTreeMap, BTreeSet};

use plugyard_protocol::environment_of;
use serde::{Deserialize, Serialize};

use super::{Plan, Step, post_order};
use crate::catalog::{BrowserKind, MAIN, Manifest};
use crate::text::{list, suggest};

/// The environments by name, `main` among them.
pub(crate) type Layout = BTreeMap<String, Site>;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Site {
    pub(crate) multi: bool,
    /// What a contextual environment has come to.
    pub(crate) candidate: Option<String>,
    /// With none, it is native.
    pub(crate) browser: Option<BrowserKind>,
    /// In setup order.
    pub(crate) features: Vec<String>,
}

/// The environment that one host runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Here {
    /// Its name, and for an instance of a multi environment a slash and a number.
    pub(crate) address: String,
    pub(crate) candidate: Option<String>,
}

impl Default for Here {
    fn default() -> Self {
        Self { address: MAIN.to_owned(), candidate: None }
    }
}

impl Here {
    pub(crate) fn name(&self) -> &str {
        environment_of(&self.address)
    }

    pub(crate) fn has(&self, manifest: &Manifest) -> bool {
        manifest.lives_in(self.name())
            && manifest
                .context_of
                .as_ref()
                .is_none_or(|own| Some(&own.candidate) == self.candidate.as_ref())
    }
}

/// The context of an environment decides what kind it is. Where there is none, all must agree.
fn browser_kind(name: &str, inhabitants: &[&Manifest]) -> Result<Option<BrowserKind>, String> {
    let context = inhabitants.iter().find(|manifest| manifest.context_of.is_some());
    let with_module = || inhabitants.iter().find(|manifest| manifest.browser_kind(name).is_some());
    let decider = context.or_else(with_module);
    let Some((decider, kind)) = decider.and_then(|own| Some((own, own.browser_kind(name)?))) else {
        return Ok(None);
    };
    match inhabitants.iter().find(|other| other.browser_kind(name) != Some(kind)) {
        _ if name == MAIN => Err(format!("{} puts `{MAIN}` in a browser", decider.id)),
        Some(other) => Err(format!(
            "{} makes the environment `{name}` a browser's {kind}, and {} has no module for that\n\
             help: write `environments({name}({kind} = \"module.js\"))` in its `#[plugin]`",
            decider.id, other.id
        )),
        None => Ok(Some(kind)),
    }
}

/// Each method takes the manifest of each candidate.
impl Plan {
    /// `choices` are the operator's, which beat those of features.
    pub(crate) fn layout(
        &self,
        manifests: &[&Manifest],
        choices: &BTreeMap<String, String>,
    ) -> Result<Layout, String> {
        let planned = || self.steps.iter().map(|step| manifests[step.candidate]);
        let mut layout = Layout::from([(MAIN.to_owned(), Site::default())]);
        for environment in planned().flat_map(|manifest| &manifest.environments) {
            layout.entry(environment.name.clone()).or_default().multi |= environment.multi;
        }
        if let Some(unknown) = choices.keys().find(|name| !layout.contains_key(*name)) {
            return Err(format!(
                "there is no environment `{unknown}`{}",
                suggest(unknown, layout.keys().map(String::as_str))
            ));
        }
        for (name, site) in &mut layout {
            site.candidate = self.choose(manifests, name, choices.get(name))?;
            let here = Here { address: name.clone(), candidate: site.candidate.clone() };
            let steps = self.steps_in(manifests, &here);
            let inhabitants: Vec<_> = steps.iter().map(|step| manifests[step.candidate]).collect();
            site.browser = browser_kind(name, &inhabitants)?;
            site.features = inhabitants.iter().map(|manifest| manifest.id.clone()).collect();
        }
        Ok(layout)
    }

    /// The steps of one environment. Its context comes first, and all else there depends on it.
    pub(crate) fn steps_in(&self, manifests: &[&Manifest], here: &Here) -> Vec<Step> {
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

    /// The candidate of the environment `name`, if it is contextual.
    fn choose(
        &self,
        manifests: &[&Manifest],
        name: &str,
        flag: Option<&String>,
    ) -> Result<Option<String>, String> {
        let planned = || self.steps.iter().map(|step| (step.candidate, manifests[step.candidate]));
        let mut declarations = planned()
            .flat_map(|(_, manifest)| manifest.environments.iter().map(move |own| (manifest, own)));
        let declared = declarations.find(|(_, own)| own.name == name && !own.candidates.is_empty());
        let candidates = declared.map_or(&[][..], |(_, own)| &own.candidates);
        let picks: Vec<_> = planned()
            .filter_map(|(build, manifest)| Some((build, manifest.chooses.get(name)?)))
            .collect();
        let contexts = planned()
            .filter_map(|(_, manifest)| Some((&*manifest.id, manifest.context_of.as_ref()?)));
        let contexts: Vec<_> = contexts
            .filter(|(_, own)| own.environment == name)
            .map(|(id, own)| (id, &own.candidate))
            .collect();

        let default =
            declared.and_then(|(manifest, own)| Some((&*manifest.id, own.default.as_ref()?)));
        let named = picks
            .iter()
            .map(|&(build, pick)| (&*manifests[build].id, pick))
            .chain(contexts.clone())
            .chain(default);
        if let Some((who, unlisted)) = named
            .chain(flag.map(|flag| ("--choose", flag)))
            .find(|(_, pick)| !candidates.contains(pick))
        {
            let help = suggest(unlisted, candidates.iter().map(String::as_str));
            return Err(format!(
                "{who} names `{unlisted}`, which is no candidate of the environment `{name}`{help}"
            ));
        }
        let Some((declarer, _)) = declared else { return Ok(None) };
        if let Some((other, _)) =
            declarations.find(|(_, own)| own.name == name && !own.candidates.is_empty())
        {
            return Err(format!(
                "{} and {} both list the candidates of the environment `{name}`",
                declarer.id, other.id
            ));
        }
        let (_, default) = default.ok_or(format!(
            "{} gives the environment `{name}` no default candidate",
            declarer.id
        ))?;
        for candidate in candidates {
            let providers: Vec<_> =
                contexts.iter().filter(|(_, own)| *own == candidate).map(|(id, _)| id).collect();
            if providers.len() != 1 {
                let who = if providers.is_empty() { "nobody".to_owned() } else { list(providers) };
                return Err(format!(
                    "the context of `{name}` as `{candidate}` is given by {who}\n\
                     help: exactly one plugin that runs must have `context_of({name} = {candidate})`"
                ));
            }
        }
        Ok(Some(
            flag.map_or_else(|| self.prevailing(manifests, name, &picks), |flag| Ok(Some(flag)))?
                .unwrap_or(default)
                .clone(),
        ))
    }

    /// A dependent's pick beats that of its dependency.
    fn prevailing<'a>(
        &self,
        manifests: &[&Manifest],
        name: &str,
        picks: &[(usize, &'a String)],
    ) -> Result<Option<&'a String>, String> {
        let edges: BTreeMap<_, _> =
            self.steps.iter().map(|step| (step.candidate, &step.dependencies[..])).collect();
        let beaten: BTreeSet<_> = picks
            .iter()
            .flat_map(|(build, _)| post_order(edges[build], |other| edges[&other]))
            .collect();
        let mut standing = picks.iter().filter(|(build, _)| !beaten.contains(build));
        let Some(&(first, pick)) = standing.next() else { return Ok(None) };
        match standing.find(|(_, other)| *other != pick) {
            Some(&(second, other)) => Err(format!(
                "{} chooses `{pick}` for the environment `{name}`, and {} chooses `{other}`\n\
                 help: settle it with `--choose {name}={pick}`",
                manifests[first].id, manifests[second].id,
            )),
            None => Ok(Some(pick)),
        }
    }
}
