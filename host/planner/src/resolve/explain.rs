//! Finds out why a build is not in the plan.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use plugyard_common::Problem;
use plugyard_protocol::manifest::Requirement;

use super::{Choice, Graph, report};

/// Why a build cannot run. Numbers are candidates.
#[derive(Clone, Debug)]
pub(super) enum Cause<'a> {
    Excluded(&'a Problem),
    /// Nothing has the required id.
    Missing(&'a Requirement),
    /// Nothing with that id has the required version.
    NoVersion(&'a Requirement),
    /// A service requires this feature.
    Tier(&'a Requirement, usize),
    /// The best build for the requirement has a cause of its own, as do the others.
    Blocked(&'a Requirement, usize),
    Cycle(Rc<[usize]>),
    /// These builds ask for one id, and no version suits them all.
    Clash(Vec<(usize, &'a Requirement)>),
    Abandoned,
    /// No choice of versions works, and there is no short explanation.
    NoSolution,
}

/// A chain of causes is followed this far, which bounds the recursion.
const MAX_CHAIN: usize = 1_024;

pub(super) struct Explainer<'a> {
    graph: &'a Graph<'a>,
    chosen: &'a Choice,
    abandoned: &'a [usize],
    /// What the chosen builds require, by id.
    demands: HashMap<&'a str, Vec<(usize, &'a Requirement)>>,
    causes: HashMap<usize, Option<Cause<'a>>>,
    path: Vec<usize>,
}

impl<'a> Explainer<'a> {
    pub(super) fn new(graph: &'a Graph<'a>, chosen: &'a Choice, abandoned: &'a [usize]) -> Self {
        let mut demands = HashMap::<_, Vec<_>>::new();
        for &build in chosen.iter().flatten() {
            for requirement in graph.manifest(build).required() {
                demands.entry(&*requirement.id).or_default().push((build, requirement));
            }
        }
        Self { graph, chosen, abandoned, demands, causes: HashMap::new(), path: Vec::new() }
    }

    pub(super) fn explain(&mut self, build: usize) -> Problem {
        let first =
            self.cause(build).or_else(|| self.clash_below(build)).unwrap_or(Cause::NoSolution);
        let chain = std::iter::successors(Some((build, &first)), |(_, cause)| match cause {
            Cause::Blocked(_, next) => Some((*next, self.causes.get(next)?.as_ref()?)),
            _ => None,
        });
        report::render(self.graph, &chain.collect::<Vec<_>>())
    }

    /// A cause that lies along one chain of requirements.
    fn cause(&mut self, build: usize) -> Option<Cause<'a>> {
        if let Some(known) = self.causes.get(&build) {
            return known.clone();
        }
        if let Some(start) = self.path.iter().position(|&earlier| earlier == build) {
            let cycle = Cause::Cycle(self.path[start..].into());
            self.causes.extend(self.path[start..].iter().map(|&each| (each, Some(cycle.clone()))));
            return Some(cycle);
        }
        let cause = if let Some(reason) = self.graph.candidates[build].exclusion {
            Some(Cause::Excluded(reason))
        } else if self.abandoned.contains(&self.graph.package_of[build]) {
            Some(Cause::Abandoned)
        } else if self.path.len() == MAX_CHAIN {
            Some(Cause::NoSolution)
        } else {
            self.path.push(build);
            let cause =
                self.graph.manifest(build).required().find_map(|edge| self.unmet(build, edge));
            self.path.pop();
            cause.or_else(|| self.clash(&self.graph.manifest(build).id, Vec::new(), Some(build)))
        };
        self.causes.entry(build).or_insert(cause).clone()
    }

    fn unmet(&mut self, build: usize, requirement: &'a Requirement) -> Option<Cause<'a>> {
        let graph = self.graph;
        if graph.satisfier(self.chosen, build, requirement).is_some() {
            return None;
        }
        let matches: Vec<_> = graph.matches(build, requirement).collect();
        let Some(&best) = matches.first() else {
            let builds = graph.builds(&requirement.id);
            let in_range =
                |&&other: &&usize| requirement.version.matches(&graph.manifest(other).version);
            return Some(match builds.iter().find(in_range) {
                Some(&feature) => Cause::Tier(requirement, feature),
                None if builds.is_empty() => Cause::Missing(requirement),
                None => Cause::NoVersion(requirement),
            });
        };
        self.clash(&requirement.id, vec![(build, requirement)], None).or_else(|| {
            let all_blocked = matches.iter().all(|&other| self.cause(other).is_some());
            all_blocked.then_some(Cause::Blocked(requirement, best))
        })
    }

    /// Adds what the chosen builds demand of `id` to `demands`, until no version is left.
    fn clash(
        &self,
        id: &str,
        demands: Vec<(usize, &'a Requirement)>,
        only: Option<usize>,
    ) -> Option<Cause<'a>> {
        let mut left = only.map_or_else(|| self.graph.builds(id).to_vec(), |only| vec![only]);
        let (own, mut telling) = (demands.len(), Vec::new());
        let all = demands.iter().chain(self.demands.get(id).into_iter().flatten());
        for (index, &(build, requirement)) in all.enumerate() {
            let before = left.len();
            left.retain(|&other| requirement.version.matches(&self.graph.manifest(other).version));
            if left.len() < before || index < own.min(1) {
                telling.push((build, requirement));
            }
            if left.is_empty() {
                return Some(Cause::Clash(telling));
            }
        }
        None
    }

    /// A clash between separate branches of what `build` requires.
    fn clash_below(&self, build: usize) -> Option<Cause<'a>> {
        let mut demands = BTreeMap::<&str, Vec<_>>::new();
        let (mut open, mut seen) = (vec![build], HashSet::new());
        while let Some(build) = open.pop() {
            for requirement in self.graph.manifest(build).required() {
                demands.entry(&requirement.id).or_default().push((build, requirement));
                if self.graph.satisfier(self.chosen, build, requirement).is_none() {
                    let best = self.graph.matches(build, requirement).next();
                    open.extend(best.filter(|&best| seen.insert(best)));
                }
            }
        }
        demands.into_iter().find_map(|(id, demands)| self.clash(id, demands, None))
    }
}
