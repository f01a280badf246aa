//! Renders a chain of causes: as words, which say what happened, why, and what to do, and as facts.

use plugyard_common::Problem;
use plugyard_common::text::{list, nearest};
use plugyard_protocol::manifest::Requirement;
use serde_json::{Value, json};

use super::Graph;
use super::explain::Cause;

/// A longer chain shows only its two ends.
const MAX_LINKS: usize = 6;

/// Each cause but the last is `Blocked` by the build of the next.
pub(super) fn render(graph: &Graph<'_>, chain: &[(usize, &Cause<'_>)]) -> Problem {
    let hidden = MAX_LINKS / 2..chain.len().saturating_sub(MAX_LINKS / 2);
    let mut lines = Vec::new();
    for (index, &(build, cause)) in chain.iter().enumerate() {
        if !hidden.contains(&index) {
            let subject =
                if index == 0 { "it".to_owned() } else { graph.candidates[build].file.to_string() };
            lines.push(line(graph, &subject, build, cause, index == 0));
        } else if index == hidden.start {
            lines.push(format!("and so on, through {} more", hidden.len()));
        }
    }
    let facts = |link: Option<&(usize, &Cause<'_>)>| link.map(|(_, cause)| facts(graph, cause));
    let mut value = facts(chain.first()).unwrap_or_default();
    if let [_, .., (root, _)] = chain {
        value["facts"]["cause"] = facts(chain.last()).into();
        value["facts"]["cause"]["feature"] = json!(graph.manifest(*root).id);
    }
    plugyard_common::problem::render(&value, lines.join("\n"))
}

fn facts(graph: &Graph<'_>, cause: &Cause<'_>) -> Value {
    let id = |build: &usize| &graph.manifest(*build).id;
    let about = |Requirement { id, version, .. }: &Requirement| {
        let found = graph.builds(id).iter().map(|&build| &graph.manifest(build).version);
        json!({"dependency": id, "requirement": version, "found": Vec::from_iter(found)})
    };
    let (kind, facts) = match cause {
        Cause::Excluded(problem) => (&*problem.kind, json!(problem.facts)),
        Cause::Missing(edge) => ("missing_dependency", about(edge)),
        Cause::NoVersion(edge) => ("no_matching_version", about(edge)),
        Cause::Tier(edge, _) => ("service_requires_feature", about(edge)),
        Cause::Blocked(edge, _) => ("dependency_skipped", about(edge)),
        Cause::Cycle(members) => {
            ("dependency_cycle", json!({"features": Vec::from_iter(members.iter().map(id))}))
        }
        Cause::Clash(demands) => {
            let each = demands.iter().map(|(asker, edge)| {
                json!({"feature": id(asker), "dependency": edge.id, "requirement": edge.version})
            });
            ("version_conflict", json!({"requirements": Vec::from_iter(each)}))
        }
        Cause::Abandoned => ("search_abandoned", json!({})),
        Cause::NoSolution => ("no_solution", json!({})),
    };
    json!({"kind": kind, "facts": facts})
}

fn line(
    graph: &Graph<'_>,
    subject: &str,
    build: usize,
    cause: &Cause<'_>,
    is_first: bool,
) -> String {
    let id = &graph.manifest(build).id;
    let available = |id| list(graph.builds(id).iter().map(|&other| graph.candidates[other].file));
    match cause {
        Cause::Excluded(reason) if is_first => reason.to_string(),
        Cause::Excluded(reason) => format!("{subject} does not run: {reason}"),
        Cause::Blocked(requirement, _) => {
            format!("{subject} requires {requirement}, which is skipped")
        }
        Cause::Missing(requirement) => {
            let others = graph.by_id.keys().copied().filter(|other| other != id);
            let help = match nearest(&requirement.id, others) {
                Some(nearest) => format!("did you mean `{nearest}`?"),
                None => format!("add {} to the folder", requirement.id),
            };
            let missing = &requirement.id;
            format!(
                "{subject} requires {requirement}, and the folder has no {missing}\nhelp: {help}"
            )
        }
        Cause::NoVersion(requirement) => format!(
            "{subject} requires {requirement}, and the folder has {}\nhelp: {}",
            available(&requirement.id),
            version_help(graph, id, requirement),
        ),
        Cause::Tier(requirement, feature) => format!(
            "{subject} is a service and requires {requirement}, but {} is a feature\n\
             help: services are set up first; make {0} a service too, or {id} a feature",
            graph.candidates[*feature].file,
        ),
        Cause::Cycle(members) => {
            let start = members.iter().position(|&member| member == build).unwrap_or(0);
            let round = members.iter().cycle().skip(start).take(members.len().min(2 * MAX_LINKS));
            let mut names: Vec<_> = round.map(|&member| &*graph.manifest(member).id).collect();
            names.extend((members.len() > names.len()).then_some("..."));
            format!(
                "{subject} is in a cycle of requirements: {} -> {id}\n\
                 help: make one of them optional, or replace it with an event",
                names.join(" -> ")
            )
        }
        Cause::Clash(demands) => {
            let each = demands.iter().map(|&(asker, requirement)| match asker == build {
                true => format!("{subject} requires {requirement}"),
                false => format!("{} requires {requirement}", graph.candidates[asker].file),
            });
            let contested = demands.first().map_or(id, |(_, requirement)| &requirement.id);
            format!(
                "{}\nonly one version of {contested} can run, and the folder has {}\n\
                 help: build them against the same version of {contested}",
                list(each),
                available(contested),
            )
        }
        Cause::Abandoned => format!(
            "the search for versions that suit {subject} and the other features took too long\n\
             help: remove the versions that you no longer need"
        ),
        Cause::NoSolution => format!(
            "no choice of versions suits both {subject} and the features that run\n\
             help: `plugyard check --feature {id}` shows what it needs by itself"
        ),
    }
}

fn version_help(graph: &Graph<'_>, id: &str, requirement: &Requirement) -> String {
    let versions =
        graph.builds(&requirement.id).iter().map(|&other| &graph.manifest(other).version);
    let mut versions = versions.peekable();
    let newest = versions.peek().map(ToString::to_string).unwrap_or_default();
    let as_release = |version: &semver::Version| {
        semver::Version::new(version.major, version.minor, version.patch)
    };
    let required = &requirement.id;
    match versions.find(|version| requirement.version.matches(&as_release(version))) {
        Some(version) => format!(
            "{version} is a pre-release, which only matches a requirement that names one, \
             such as `{required} = \"^{version}\"`"
        ),
        None => format!(
            "add a version of {required} that matches, or build {id} against {required} {newest}"
        ),
    }
}
