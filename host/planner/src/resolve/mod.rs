//! Manifests in, a plan and its reasons out. No I/O.

mod explain;
mod layout;
mod order;
mod report;
mod search;
mod solve;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub use layout::{EnvironmentPlan, Layout, Location};
pub(crate) use order::{post_order, without_cycles};
use plugyard_common::catalog::PluginFile;
use plugyard_common::text::suggest;
use plugyard_common::{AsProblem, Error, Problem};
use plugyard_protocol::manifest::{Manifest, Requirement};
use semver::Version;

use crate::problems::RequestError;

/// A build that the plan may use.
#[derive(Clone, Debug)]
pub struct Candidate<'a> {
    /// Its file.
    pub file: &'a PluginFile,
    /// The version by which it competes with others of its id. The earlier one wins a tie.
    pub precedence: &'a Version,
    /// Why it cannot run, whatever else does.
    pub exclusion: Option<&'a Problem>,
}

impl<'a> Candidate<'a> {
    /// A build that nothing rules out.
    pub fn new(file: &'a PluginFile) -> Self {
        Self { file, precedence: &file.manifest.version, exclusion: None }
    }
}

/// What to run. Numbers are positions among the candidates.
#[derive(Debug, Default)]
pub struct Plan {
    /// In setup order.
    pub steps: Vec<Step>,
    /// The builds of wanted features that do not run at all.
    pub skipped: Vec<(usize, Problem)>,
    /// Builds that would have beaten the chosen one of their id, could they run.
    pub passed_over: Vec<(usize, Problem)>,
}

/// One build that is to run.
#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    /// The build.
    pub candidate: usize,
    /// The required dependencies, and the optional ones that are present, as declared.
    pub dependencies: Vec<usize>,
    /// In the steps of one environment, those of them that live only in others.
    pub elsewhere: Vec<usize>,
}

/// Which features to plan for. What they require comes along.
#[derive(Clone, Debug, Default)]
pub struct Goal<'a> {
    /// Whether every feature that is not a fixture is wanted.
    pub(crate) everything: bool,
    pub(crate) named: BTreeSet<&'a str>,
    /// These are admitted first, so that a newcomer cannot push them out.
    pub(crate) running: BTreeSet<&'a str>,
}

impl<'a> Goal<'a> {
    /// Only the `named`, or with no names everything.
    pub fn new(named: &'a [String]) -> Self {
        Self {
            everything: named.is_empty(),
            named: named.iter().map(String::as_str).collect(),
            running: BTreeSet::new(),
        }
    }
}

/// Chooses the builds for `goal`. The contexts of a contextual environment come along with whatever lives there.
pub fn resolve<'a>(candidates: &[Candidate<'a>], goal: &Goal<'a>) -> Plan {
    let plan = resolve_exactly(candidates, goal);
    let planned = plan.steps.iter().map(|step| &candidates[step.candidate].file.manifest);
    let inhabited: BTreeSet<_> = planned.flat_map(Manifest::environment_names).collect();
    let mut wider = goal.clone();
    for PluginFile { manifest, is_fixture, .. } in candidates.iter().map(|each| each.file) {
        let context = manifest.context_of.as_ref().filter(|_| !goal.everything && !is_fixture);
        if context.is_some_and(|own| inhabited.contains(&*own.environment)) {
            wider.named.insert(&manifest.id);
        }
    }
    if wider.named == goal.named { plan } else { resolve(candidates, &wider) }
}

fn resolve_exactly(candidates: &[Candidate<'_>], goal: &Goal<'_>) -> Plan {
    let graph = Graph::new(candidates, &goal.named);
    let id = |package: usize| &*graph.manifest(graph.packages[package][0]).id;
    let is_wanted = |&package: &usize| {
        let is_fixture = |&build: &usize| candidates[build].file.is_fixture;
        goal.named.contains(id(package))
            || goal.everything && !graph.packages[package].iter().all(is_fixture)
    };
    let wanted: Vec<_> = (0..graph.packages.len()).filter(is_wanted).collect();
    let mut admission = wanted.clone();
    admission.sort_by_key(|&package| !goal.running.contains(id(package)));

    let solve::Admitted { chosen, abandoned } = solve::admit(&graph, &admission);
    let mut plan = Plan { steps: order::steps(&graph, &chosen, &wanted), ..Plan::default() };
    let mut explainer = explain::Explainer::new(&graph, &chosen, &abandoned);
    for (package, builds) in graph.packages.iter().enumerate() {
        let list = match chosen[package] {
            Some(_) => &mut plan.passed_over,
            None if is_wanted(&package) => &mut plan.skipped,
            None => continue,
        };
        for &build in builds.iter().take_while(|&&build| Some(build) != chosen[package]) {
            list.push((build, explainer.explain(build)));
        }
    }
    plan
}

/// Refuses a name that no candidate has.
pub fn check_names<'a>(
    files: &[Rc<PluginFile>],
    names: impl IntoIterator<Item = &'a String>,
) -> Result<(), Error> {
    let ids = || files.iter().map(|file| file.id());
    let Some(feature) = names.into_iter().find(|name| !ids().any(|id| id == *name)) else {
        return Ok(());
    };
    let suggestion = suggest(feature, BTreeSet::from_iter(ids()));
    Err(RequestError::UnknownFeature { feature, suggestion }.to_error())
}

/// The candidate of each package that runs.
type Choice = Vec<Option<usize>>;

/// The candidates, grouped by id into packages.
struct Graph<'a> {
    candidates: &'a [Candidate<'a>],
    /// Sorted by id, each with its best candidate first.
    packages: Vec<Vec<usize>>,
    by_id: BTreeMap<&'a str, usize>,
    package_of: Vec<usize>,
}

impl<'a> Graph<'a> {
    fn new(candidates: &'a [Candidate<'a>], named: &BTreeSet<&str>) -> Self {
        let mut groups = BTreeMap::<&str, Vec<usize>>::new();
        for (index, candidate) in candidates.iter().enumerate() {
            groups.entry(&candidate.file.manifest.id).or_default().push(index);
        }
        let by_id: BTreeMap<_, _> = groups.keys().copied().zip(0..).collect();
        let package_of = candidates.iter().map(|each| by_id[&*each.file.manifest.id]).collect();
        let mut packages: Vec<_> = groups.into_values().collect();
        for builds in &mut packages {
            builds.sort_by_key(|&build| {
                let Candidate { file, precedence, .. } = candidates[build];
                (file.is_fixture && !named.contains(&*file.manifest.id), Reverse(precedence))
            });
            builds.dedup_by(|later, earlier| {
                let (later, earlier) = (&candidates[*later], &candidates[*earlier]);
                earlier.exclusion.is_none() && later.file.manifest == earlier.file.manifest
            });
        }
        Self { candidates, packages, by_id, package_of }
    }

    fn manifest(&self, build: usize) -> &'a Manifest {
        &self.candidates[build].file.manifest
    }

    /// Every build of this id, best first.
    fn builds(&self, id: &str) -> &[usize] {
        self.by_id.get(id).map_or(&[], |&package| &self.packages[package])
    }

    /// The builds that can stand for this requirement of `build`, best first.
    fn matches(&self, build: usize, requirement: &Requirement) -> impl Iterator<Item = usize> {
        let builds = self.builds(&requirement.id).iter().copied();
        builds.filter(move |&other| self.manifest(build).accepts(requirement, self.manifest(other)))
    }

    /// The chosen build that stands for this requirement of `build`.
    fn satisfier(&self, chosen: &Choice, build: usize, requirement: &Requirement) -> Option<usize> {
        let other = chosen[*self.by_id.get(&*requirement.id)?]?;
        self.manifest(build).accepts(requirement, self.manifest(other)).then_some(other)
    }
}
