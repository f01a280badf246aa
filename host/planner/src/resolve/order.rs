//! Puts the chosen builds in setup order.

use std::collections::HashSet;

use super::{Choice, Graph, Step};

/// Depth first: services before features, roots by id, dependencies as declared.
pub(super) fn steps(graph: &Graph<'_>, chosen: &Choice, wanted: &[usize]) -> Vec<Step> {
    let mut edges = edges(graph, chosen);
    let mut roots: Vec<_> = wanted.iter().filter_map(|&package| chosen[package]).collect();
    roots.sort_by_key(|&build| graph.manifest(build).tier);
    let mut order = post_order(&roots, |build| &edges[build]);
    order.sort_by_key(|&build| graph.manifest(build).tier);
    let step = |candidate| Step {
        candidate,
        dependencies: std::mem::take(&mut edges[candidate]),
        elsewhere: Vec::new(),
    };
    order.into_iter().map(step).collect()
}

/// Each build's dependencies.
fn edges(graph: &Graph<'_>, chosen: &Choice) -> Vec<Vec<usize>> {
    let mut declared = vec![Vec::new(); graph.candidates.len()];
    for &build in chosen.iter().flatten() {
        let each = graph.manifest(build).requires.iter();
        declared[build] = each
            .filter_map(|edge| Some((graph.satisfier(chosen, build, edge)?, edge.optional)))
            .collect();
    }
    without_cycles(&declared, chosen.iter().flatten().copied())
}

/// Takes the edges of each node, with whether they are optional. Optional ones are kept, for one of
/// `nodes` after another, unless they would close a cycle.
pub(crate) fn without_cycles(
    declared: &[Vec<(usize, bool)>],
    nodes: impl Iterator<Item = usize>,
) -> Vec<Vec<usize>> {
    let required = |own: &Vec<(usize, bool)>| {
        own.iter().filter(|(_, is_optional)| !is_optional).map(|&(to, _)| to).collect()
    };
    let mut edges: Vec<_> = declared.iter().map(required).collect();
    for from in nodes {
        let kept = declared[from]
            .iter()
            .copied()
            .filter(|&(to, is_optional)| !is_optional || !reaches(&edges, to, from));
        edges[from] = kept.map(|(to, _)| to).collect();
    }
    edges
}

fn reaches(edges: &[Vec<usize>], from: usize, to: usize) -> bool {
    let (mut open, mut seen) = (vec![from], vec![false; edges.len()]);
    while let Some(build) = open.pop() {
        if !std::mem::replace(&mut seen[build], true) {
            open.extend(&edges[build]);
        }
    }
    seen[to]
}

/// Everything that can be reached from `roots`, each after its children.
pub(crate) fn post_order<'a>(
    roots: &'a [usize],
    children: impl Fn(usize) -> &'a [usize],
) -> Vec<usize> {
    let (mut order, mut seen) = (Vec::new(), HashSet::new());
    let mut path = vec![(None, roots.iter())];
    while let Some((node, rest)) = path.last_mut() {
        match rest.find(|&&child| seen.insert(child)) {
            Some(&child) => path.push((Some(child), children(child).iter())),
            None => {
                order.extend(*node);
                path.pop();
            }
        }
    }
    order
}
