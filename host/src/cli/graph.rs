//! `graph`: the plan as a tree, DOT or Mermaid.
//!
//! Ids, versions and requirements are validated, so they hold nothing that any of these would obey.

use std::collections::{HashMap, HashSet};
use std::process::ExitCode;

use super::Outcome;
use super::args::{GraphFormat, Shared, Survey};
use super::output::{self, FAINT, STRONG, out};
use super::plan::{FolderPlan, print_skipped};
use crate::catalog::{MAIN, Manifest, Requirement, Tier};

struct Graph<'a> {
    /// In setup order.
    nodes: Vec<&'a Manifest>,
    edges: Vec<Vec<(usize, &'a Requirement)>>,
}

pub(super) fn print(survey: &Survey, format: GraphFormat, shared: &Shared) -> Outcome {
    let plan = FolderPlan::new(survey)?;
    let graph = Graph::new(&plan);
    match format {
        _ if shared.json => output::json(&plan.to_json(|step, entry| {
            entry["dependencies"] =
                step.dependencies.iter().map(|&at| &*plan.files[at].manifest.id).collect();
        })),
        GraphFormat::Tree => {
            graph.tree();
            plan.print_layout();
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
    fn new(plan: &'a FolderPlan) -> Self {
        let node_of: HashMap<_, _> =
            plan.steps.iter().map(|step| step.candidate).zip(0..).collect();
        let nodes: Vec<_> =
            plan.steps.iter().map(|step| &plan.files[step.candidate].manifest).collect();
        let edges = plan.steps.iter().zip(&nodes).map(|(step, manifest)| {
            let targets = step.dependencies.iter().map(|candidate| node_of[candidate]);
            targets
                .filter_map(|to| {
                    Some((to, manifest.requires.iter().find(|edge| edge.id == nodes[to].id)?))
                })
                .collect()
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
