//! Decides which features are kept, and in which versions.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use pubgrub::PubGrubError;

use super::search::{Node, Search};
use super::{Choice, Graph};

/// Choosing versions is NP-complete, so effort is limited. It is counted in steps, not in time, so
/// that one folder always gives one plan. A step is a choice among versions.
const STEPS_FOR_ONE: usize = 40_000;
const STEPS_FOR_ALL: usize = 120_000;
/// What is still allowed for each feature once the total is spent.
const STEPS_AT_LEAST: usize = 400;

pub(super) struct Admitted {
    pub(super) chosen: Choice,
    /// The packages for which the search gave up.
    pub(super) abandoned: Vec<usize>,
}

/// Keeps each of `wanted`, in turn, if some choice of versions suits it and all kept before it.
pub(super) fn admit(graph: &Graph<'_>, wanted: &[usize]) -> Admitted {
    let solver = Solver { graph, viable: viable(graph), spent: Cell::new(0) };
    let is_viable =
        |&package: &usize| graph.packages[package].iter().any(|&b| solver.viable[b].is_some());
    let wanted: Vec<_> = wanted.iter().copied().filter(is_viable).collect();
    let nothing = vec![None; graph.packages.len()];
    if let Ok(chosen) = solver.solve(&wanted, &nothing, Aim::Newest) {
        return Admitted { chosen, abandoned: Vec::new() };
    }
    let (mut kept, mut chosen, mut abandoned) = (Vec::new(), nothing.clone(), Vec::new());
    for package in wanted {
        // Most features fit beside the versions chosen so far, which is far quicker to find out.
        let outcome = solver.solve(&[package], &chosen, Aim::Any);
        match outcome
            .or_else(|_| solver.solve(&[&[package], &kept[..]].concat(), &nothing, Aim::Any))
        {
            Ok(wider) => {
                chosen = wider;
                kept.push(package);
            }
            Err(Unsolved::Abandoned) => abandoned.push(package),
            Err(Unsolved::Impossible) => {}
        }
    }
    solver.spent.set(0);
    Admitted { chosen: solver.solve(&kept, &nothing, Aim::Newest).unwrap_or(chosen), abandoned }
}

/// Numbers the builds that could run if several versions of an id could, each after what it needs.
/// One that lacks a dependency, or that only a cycle would satisfy, never reaches the search.
fn viable(graph: &Graph<'_>) -> Vec<Option<usize>> {
    let mut dependents = vec![Vec::new(); graph.packages.len()];
    let mut open = graph.packages.concat();
    for &build in &open {
        let required = graph.manifest(build).required();
        for &package in required.filter_map(|requirement| graph.by_id.get(&*requirement.id)) {
            dependents[package].push(build);
        }
    }
    let (mut viable, mut numbers) = (vec![None; graph.candidates.len()], 0..);
    while let Some(build) = open.pop() {
        let is_met =
            |requirement| graph.matches(build, requirement).any(|other| viable[other].is_some());
        if viable[build].is_none()
            && graph.candidates[build].exclusion.is_none()
            && graph.manifest(build).required().all(is_met)
        {
            viable[build] = numbers.next();
            open.extend(&dependents[graph.package_of[build]]);
        }
    }
    viable
}

#[derive(Clone, Copy)]
pub(super) enum Aim {
    /// The newest version of the first root, then of the second, and so on.
    Newest,
    /// Any choice that works, which is found much sooner by deciding what has requirements first.
    Any,
}

enum Unsolved {
    Impossible,
    Abandoned,
}

pub(super) struct Solver<'a> {
    pub(super) graph: &'a Graph<'a>,
    pub(super) viable: Vec<Option<usize>>,
    pub(super) spent: Cell<usize>,
}

impl Solver<'_> {
    /// Adds `roots` and their requirements to `fixed`.
    fn solve(&self, roots: &[usize], fixed: &Choice, aim: Aim) -> Result<Choice, Unsolved> {
        if let Some(chosen) = self.take_the_newest(roots, fixed) {
            return Ok(chosen);
        }
        let left = STEPS_FOR_ALL.saturating_sub(self.spent.get());
        let deadline = self.spent.get() + left.clamp(STEPS_AT_LEAST, STEPS_FOR_ONE);
        let mut search = Search::new(self, aim, roots, fixed, deadline);
        loop {
            let solution =
                pubgrub::resolve(&search, Node::Root, 0usize).map_err(|error| match error {
                    PubGrubError::NoSolution(_) => Unsolved::Impossible,
                    _ => Unsolved::Abandoned,
                })?;
            let (mut chosen, mut added) = (fixed.clone(), Vec::new());
            for (node, build) in solution {
                if let Node::Package(package) = node
                    && chosen[package].replace(build).is_none()
                {
                    added.push(build);
                }
            }
            added.sort_unstable();
            match find_cycle(self.graph, &chosen, &added) {
                Some(cycle) => search.cycles.push(cycle),
                None => return Ok(chosen),
            }
        }
    }

    /// The usual case, which needs no search: the best build of everything fits.
    fn take_the_newest(&self, roots: &[usize], fixed: &Choice) -> Option<Choice> {
        let Self { graph, viable, .. } = self;
        let (mut chosen, mut added, mut open) = (fixed.clone(), Vec::new(), roots.to_vec());
        while let Some(package) = open.pop() {
            if chosen[package].is_none() {
                let best =
                    *graph.packages[package].iter().find(|&&build| viable[build].is_some())?;
                chosen[package] = Some(best);
                added.push(best);
                open.extend(graph.manifest(best).required().map(|edge| graph.by_id[&*edge.id]));
            }
        }
        let is_met = |&build: &usize| {
            graph
                .manifest(build)
                .required()
                .all(|edge| graph.satisfier(&chosen, build, edge).is_some())
        };
        (added.iter().all(is_met) && find_cycle(graph, &chosen, &added).is_none()).then_some(chosen)
    }
}

/// A cycle of required edges among the `added` builds.
fn find_cycle(graph: &Graph<'_>, chosen: &Choice, added: &[usize]) -> Option<Vec<usize>> {
    let mut unvisited: HashSet<_> = added.iter().copied().collect();
    let mut depth_of = HashMap::new();
    let edges = |build| (build, graph.manifest(build).required());
    for &start in added {
        let mut path = Vec::from_iter(unvisited.remove(&start).then(|| edges(start)));
        while let Some(depth) = path.len().checked_sub(1) {
            let (build, requirements) = &mut path[depth];
            depth_of.insert(*build, depth);
            match requirements.next().and_then(|edge| graph.satisfier(chosen, *build, edge)) {
                Some(next) if unvisited.remove(&next) => path.push(edges(next)),
                Some(next) if depth_of.contains_key(&next) => {
                    return Some(path[depth_of[&next]..].iter().map(|step| step.0).collect());
                }
                Some(_) => {}
                None => {
                    depth_of.remove(build);
                    path.pop();
                }
            }
        }
    }
    None
}
