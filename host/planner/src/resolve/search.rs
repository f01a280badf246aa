//! Puts one search for versions in PubGrub's terms.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt::{self, Display};

use pubgrub::{Dependencies, DependencyProvider, PackageResolutionStatistics, Ranges};

use super::Choice;
use super::solve::{Aim, Solver};

/// PubGrub's packages. A version of a `Package` is the number of a candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Node {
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

pub(super) struct Search<'a> {
    solver: &'a Solver<'a>,
    aim: Aim,
    roots: &'a [usize],
    precedence: HashMap<usize, usize>,
    fixed: &'a Choice,
    /// The cycles that earlier answers had, and that later ones must not.
    pub(super) cycles: Vec<Vec<usize>>,
    /// The choices that stand, in order.
    decided: RefCell<Vec<Node>>,
    retreats: RefCell<HashMap<Node, usize>>,
    deadline: usize,
}

impl<'a> Search<'a> {
    /// Gives up once the solver has spent `deadline` steps.
    pub(super) fn new(
        solver: &'a Solver<'a>,
        aim: Aim,
        roots: &'a [usize],
        fixed: &'a Choice,
        deadline: usize,
    ) -> Self {
        let precedence = roots.iter().copied().zip(0..).collect();
        let (cycles, decided, retreats) = Default::default();
        Self { solver, aim, roots, precedence, fixed, cycles, decided, retreats, deadline }
    }

    /// PubGrub does not say when it backtracks, but it then asks about a node again.
    fn effort_of_deciding(&self, node: Node) -> usize {
        let mut decided = self.decided.borrow_mut();
        let earlier = decided.iter().position(|&other| other == node);
        let standing = earlier.unwrap_or(decided.len());
        decided.truncate(standing);
        decided.push(node);
        if earlier.is_none() {
            return 1;
        }
        // It learns from each backtrack, and all that it has learnt about a node slows the next.
        let mut retreats = self.retreats.borrow_mut();
        let count = retreats.entry(node).or_default();
        *count += 1;
        5 * *count
    }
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
        if builds.len() > 1 {
            spent.set(spent.get() + self.effort_of_deciding(*node));
        }
        let mut open = builds
            .iter()
            .copied()
            .filter(|build| viable[*build].is_some() && range.contains(build));
        Ok(match self.aim {
            // What was found viable first needs only what was found before it, which is no cycle.
            Aim::Any if !self.cycles.is_empty() => open.min_by_key(|&build| viable[build]),
            Aim::Any | Aim::Newest => open.next(),
        })
    }

    fn get_dependencies(
        &self,
        node: &Node,
        &build: &usize,
    ) -> Result<Dependencies<Node, Self::VS, String>, fmt::Error> {
        let Solver { graph, viable, .. } = self.solver;
        let any_of = |builds: &mut dyn Iterator<Item = usize>| {
            let builds = builds.filter(|&other| viable[other].is_some());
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
