//! Decides which features are kept, and in which versions. PubGrub does the searching.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::fmt::{self, Display};

use pubgrub::{
    Dependencies, DependencyProvider, PackageResolutionStatistics, PubGrubError, Ranges,
};

use super::{Choice, Graph};

/// Choosing versions is NP-complete, so effort is limited. It is counted in choices taken back, not
/// in time, so that one folder always gives one plan.
const RETRIES_FOR_ONE: usize = 1_000;
const RETRIES_FOR_ALL: usize = 4_000;
/// What is still allowed for each feature once the total is spent.
const RETRIES_AT_LEAST: usize = 10;

pub(super) struct Admitted {
    pub(super) chosen: Choice,
    /// The packages for which the search gave up.
    pub(super) abandoned: Vec<usize>,
}

/// Keeps each of `wanted`, in turn, if some choice of versions suits it and all kept before it.
pub(super) fn admit(graph: &Graph<'_>, wanted: &[usize]) -> Admitted {
    let solver = Solver { graph, viable: viable(graph), spent: Cell::new(0) };
    let is_viable = |&package: &usize| graph.packages[package].iter().any(|&b| solver.viable[b]);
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

/// Whether each build could run if several versions of an id could. One that is missing a
/// dependency, or that only a cycle would satisfy, never reaches the search.
fn viable(graph: &Graph<'_>) -> Vec<bool> {
    let mut dependents = vec![Vec::new(); graph.packages.len()];
    let mut open = graph.packages.concat();
    for &build in &open {
        let required = graph.manifest(build).required();
        for &package in required.filter_map(|requirement| graph.by_id.get(&*requirement.id)) {
            dependents[package].push(build);
        }
    }
    let mut viable = vec![false; graph.candidates.len()];
    while let Some(build) = open.pop() {
        let is_met = |requirement| graph.matches(build, requirement).any(|other| viable[other]);
        if !viable[build]
            && graph.candidates[build].ruled_out.is_none()
            && graph.manifest(build).required().all(is_met)
        {
            viable[build] = true;
            open.extend(&dependents[graph.package_of[build]]);
        }
    }
    viable
}

#[derive(Clone, Copy)]
enum Aim {
    /// The newest version of the first root, then of the second, and so on.
    Newest,
    /// Any choice that works, which is found much sooner by deciding what has requirements first.
    Any,
}

enum Unsolved {
    Impossible,
    Abandoned,
}

struct Solver<'a> {
    graph: &'a Graph<'a>,
    viable: Vec<bool>,
    spent: Cell<usize>,
}

impl Solver<'_> {
    /// Adds `roots` and their requirements to `fixed`.
    fn solve(&self, roots: &[usize], fixed: &Choice, aim: Aim) -> Result<Choice, Unsolved> {
        let left = RETRIES_FOR_ALL.saturating_sub(self.spent.get());
        let mut search = Search {
            solver: self,
            aim,
            roots,
            precedence: roots.iter().copied().zip(0..).collect(),
            fixed,
            cycles: Vec::new(),
            decided: RefCell::default(),
            deadline: self.spent.get() + left.clamp(RETRIES_AT_LEAST, RETRIES_FOR_ONE),
        };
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

/// PubGrub's packages. A version of a `Package` is the number of a candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Node {
    Root,
    Package(usize),
    /// Rules out a cycle that was found. Its version names the member that is left out, and each
    /// member requires that this is another.
    Cycle(usize),
}

impl Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

struct Search<'a> {
    solver: &'a Solver<'a>,
    aim: Aim,
    roots: &'a [usize],
    precedence: HashMap<usize, usize>,
    fixed: &'a Choice,
    cycles: Vec<Vec<usize>>,
    decided: RefCell<HashSet<Node>>,
    deadline: usize,
}

impl DependencyProvider for Search<'_> {
    type P = Node;
    type V = usize;
    type VS = Ranges<usize>;
    type Priority = (bool, Reverse<usize>);
    type M = String;
    type Err = fmt::Error;

    fn prioritize(
        &self,
        node: &Node,
        _: &Self::VS,
        _: &PackageResolutionStatistics,
    ) -> Self::Priority {
        let Node::Package(package) = *node else { return (false, Reverse(usize::MAX)) };
        let graph = self.solver.graph;
        let has_requirements = |&build: &usize| graph.manifest(build).required().next().is_some();
        let is_urgent =
            matches!(self.aim, Aim::Any) && graph.packages[package].iter().any(has_requirements);
        (
            is_urgent,
            Reverse(self.precedence.get(&package).copied().unwrap_or(self.roots.len() + package)),
        )
    }

    fn choose_version(&self, node: &Node, range: &Self::VS) -> Result<Option<usize>, fmt::Error> {
        let Solver { graph, viable, spent } = self.solver;
        let builds = match *node {
            Node::Root => return Ok(Some(0)),
            Node::Cycle(cycle) => &self.cycles[cycle][..],
            Node::Package(package) if self.fixed[package].is_some() => {
                self.fixed[package].as_slice()
            }
            Node::Package(package) => &graph.packages[package],
        };
        // Going over packages that have no alternative again is no part of a tangle.
        if builds.len() > 1 && !self.decided.borrow_mut().insert(*node) {
            spent.set(spent.get() + 1);
        }
        Ok(builds.iter().copied().find(|build| viable[*build] && range.contains(build)))
    }

    fn get_dependencies(
        &self,
        node: &Node,
        &build: &usize,
    ) -> Result<Dependencies<Node, Self::VS, String>, fmt::Error> {
        let Solver { graph, viable, .. } = self.solver;
        let any_of = |builds: &mut dyn Iterator<Item = usize>| {
            let builds = builds.filter(|&other| viable[other]);
            builds.fold(Ranges::empty(), |all, other| all.union(&Ranges::singleton(other)))
        };
        let mut needs = Vec::new();
        match *node {
            Node::Root => needs.extend(self.roots.iter().map(|&root| {
                (Node::Package(root), any_of(&mut graph.packages[root].iter().copied()))
            })),
            Node::Package(package) if self.fixed[package].is_none() => {
                for requirement in graph.manifest(build).required() {
                    let required = graph.by_id[&*requirement.id];
                    if required == package {
                        return Ok(Dependencies::Unavailable("it requires itself".to_owned()));
                    }
                    let allowed = any_of(&mut graph.matches(build, requirement));
                    needs.push((Node::Package(required), allowed));
                }
                for (cycle, members) in self.cycles.iter().enumerate() {
                    if members.contains(&build) {
                        let mut others = members.iter().copied().filter(|&other| other != build);
                        needs.push((Node::Cycle(cycle), any_of(&mut others)));
                    }
                }
            }
            Node::Package(_) | Node::Cycle(_) => {}
        }
        Ok(Dependencies::Available(needs.into_iter().collect()))
    }

    fn should_cancel(&self) -> Result<(), fmt::Error> {
        if self.solver.spent.get() > self.deadline { Err(fmt::Error) } else { Ok(()) }
    }
}
