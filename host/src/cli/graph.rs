//! `graph`: the plan as a tree, DOT or Mermaid.
//!
//! Ids, versions and requirements are validated, so they hold nothing that any of these would obey.

use std::collections::{HashMap, HashSet};
use std::process::ExitCode;

use plugyard::app::{MAIN, Manifest, Plan, PlannedFeature, Requirement, Tier};

use super::Outcome;
use super::args::{GraphFormat, PlanFlags, Shared};
use super::output::{self, FAINT, STRONG, out};
use super::plan::{plan, print_layout, print_skipped};

struct Graph<'a> {
    /// In setup order.
    nodes: Vec<&'a Manifest>,
    edges: Vec<Vec<(usize, &'a Requirement)>>,
}

pub(super) fn print(flags: &PlanFlags, format: GraphFormat, shared: &Shared) -> Outcome {
    let plan = plan(flags)?;
    let graph = Graph::new(&plan);
    match format {
        _ if shared.json => output::json(&plan.to_json(|feature, entry| {
            entry["dependencies"] = feature.dependencies.clone().into();
        })),
        GraphFormat::Tree => {
            graph.tree();
            print_layout(&plan);
            print_skipped(&plan.skipped);
        }
        GraphFormat::Dot | GraphFormat::Mermaid => {
            if matches!(format, GraphFormat::Dot) {
                graph.dot()
            } else {
                graph.mermaid()
            }
            plan.skipped.iter().for_each(output::warning);
        }
    }
    Ok(ExitCode::SUCCESS)
}

impl<'a> Graph<'a> {
    fn new(plan: &'a Plan) -> Self {
        let nodes: Vec<_> = plan.features.iter().map(PlannedFeature::manifest).collect();
        let node_of: HashMap<_, _> = nodes.iter().map(|manifest| &manifest.id).zip(0..).collect();
        let edges = plan.features.iter().map(|feature| {
            let edge = |id| {
                Some((node_of[id], feature.manifest().requires.iter().find(|own| own.id == *id)?))
            };
            feature.dependencies.iter().filter_map(edge).collect()
        });
        Self { edges: edges.collect(), nodes }
    }

    fn all_edges(&self) -> impl Iterator<Item = (usize, usize, &Requirement)> {
        self.edges
            .iter()
            .enumerate()
            .flat_map(|(from, edges)| edges.iter().map(move |&(to, edge)| (from, to, edge)))
    }

    /// As `cargo tree` draws it: `(*)` marks what has been unfolded above.
    fn tree(&self) {
        let required: HashSet<_> = self.all_edges().map(|(_, to, _)| to).collect();
        let mut roots: Vec<_> =
            (0..self.nodes.len()).filter(|node| !required.contains(node)).collect();
        roots.sort_by_key(|&node| std::cmp::Reverse(&self.nodes[node].id));
        let mut open: Vec<_> =
            roots.into_iter().map(|node| (node, false, String::new(), "")).collect();
        let mut unfolded = HashSet::new();
        while let Some((node, is_optional, trunk, branch)) = open.pop() {
            let Manifest { id, version, tier, .. } = self.nodes[node];
            let is_repeat = !unfolded.insert(node) && !self.edges[node].is_empty();
            let notes = [
                (*tier == Tier::Service, " (service)"),
                (is_optional, " (optional)"),
                (is_repeat, " (*)"),
            ];
            let notes: String =
                notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect();
            out(format_args!(
                "{FAINT}{trunk}{branch}{FAINT:#}{STRONG}{id}{STRONG:#} {version}{FAINT}{notes}{FAINT:#}"
            ));
            let trunk = trunk + &branch.replace("├──", "│  ").replace("└──", "   ");
            for (from_end, &(child, edge)) in
                self.edges[node].iter().rev().enumerate().filter(|_| !is_repeat)
            {
                open.push((
                    child,
                    edge.optional,
                    trunk.clone(),
                    if from_end == 0 { "└── " } else { "├── " },
                ));
            }
        }
    }

    fn dot(&self) {
        out("digraph plugyard {");
        for node in &self.nodes {
            let shape = if node.tier == Tier::Service { "ellipse" } else { "box" };
            out(format_args!("    \"{}\" [label=\"{}\", shape={shape}];", node.id, label(node)));
        }
        for (from, _, Requirement { id, version, optional, .. }) in self.all_edges() {
            let style = if *optional { ", style=dashed" } else { "" };
            out(format_args!(
                "    \"{}\" -> \"{id}\" [label=\"{version}\"{style}];",
                self.nodes[from].id
            ));
        }
        out("}");
    }

    /// Nodes go by number, since an id such as `end` is a keyword there.
    fn mermaid(&self) {
        out("flowchart TD");
        for (at, node) in self.nodes.iter().enumerate() {
            let (open, close) = if node.tier == Tier::Service { ("([", "])") } else { ("[", "]") };
            out(format_args!("    n{at}{open}\"{}\"{close}", label(node)));
        }
        for (from, to, edge) in self.all_edges() {
            let version = edge.version.to_string().replace('<', "#lt;").replace('>', "#gt;");
            out(format_args!(
                "    n{from} {}|\"{version}\"| n{to}",
                if edge.optional { "-.->" } else { "-->" }
            ));
        }
    }
}

/// With the environments that it lives in, unless that is just `main`.
fn label(node: &Manifest) -> String {
    let names: Vec<_> = node.environment_names().collect();
    if names == [MAIN] { node.to_string() } else { format!("{node} in {}", names.join(", ")) }
}
