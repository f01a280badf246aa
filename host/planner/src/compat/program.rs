//! Decides whether a plugin fits a program, from what the program's linked features offer.

use plugyard_protocol::compat::{Part, Types, first_misfit};
use plugyard_protocol::manifest::Manifest;
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{Setting, Shape};
use semver::Version;
use serde::{Deserialize, Serialize};

use super::contracts::describe;
use super::{Area, Finding, Interface, InterfaceMember, Verdict};

/// A feature that is linked into a program.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkedFeature {
    /// Its manifest.
    pub manifest: Manifest,
    /// Its events, its methods, and the slots and hooks that it declares.
    pub members: Vec<InterfaceMember>,
}

impl Interface {
    /// A whole program as one build, with the id and the version of its first feature.
    pub fn of_program(features: &[LinkedFeature]) -> Option<Self> {
        let manifest = features.first()?.manifest.clone();
        let members = features.iter().flat_map(|own| own.members.iter().cloned()).collect();
        let (settings, defaults) = (Signature::of_shape(Shape::Unit), Setting::Null);
        let (failure, state, is_first_release, migration) = Default::default();
        Some(Self {
            manifest,
            members,
            failure,
            settings,
            defaults,
            state,
            is_first_release,
            migration,
        })
    }
}

/// Whether a plugin can run in a program.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Fit {
    /// The id of the plugin.
    pub id: String,
    /// Its version.
    pub version: Version,
    /// What does not fit, and what could not be found out.
    pub problems: Vec<Finding>,
    /// Whether nothing was found that does not fit.
    pub fits: bool,
}

impl Fit {
    #[doc(hidden)]
    pub fn new(plugin: &Interface, program: &[LinkedFeature]) -> Self {
        let Manifest { id, version, requires, .. } = &plugin.manifest;
        let find = |id: &str| program.iter().find(|own| own.manifest.id == id);
        let mut problems = Vec::new();
        for edge in plugin.manifest.required() {
            if let Some(LinkedFeature { manifest, .. }) =
                find(&edge.id).filter(|own| !plugin.manifest.accepts(edge, &own.manifest))
            {
                let message = format!("it requires {edge}, and the program has {manifest}");
                problems.push(Finding::new(
                    Area::Dependency,
                    &edge.id,
                    "retyped",
                    Verdict::Breaking,
                    message,
                ));
            }
        }
        let has_other_dependencies = requires.iter().any(|edge| find(&edge.id).is_none());
        problems.extend(
            plugin
                .members
                .iter()
                .filter_map(|own| misfit(plugin, own, program, has_other_dependencies)),
        );
        problems.extend(plugin.failure.as_ref().map(|error| {
            let message = format!(
                "its setup ended early, so what it registers after that is not checked: {error}"
            );
            Finding::new(Area::Setup, "", "unseen", Verdict::Unknown, message)
        }));
        let fits = problems.iter().all(|problem| problem.verdict != Verdict::Breaking);
        Self { id: id.clone(), version: version.clone(), problems, fits }
    }
}

fn misfit(
    plugin: &Interface,
    member: &InterfaceMember,
    program: &[LinkedFeature],
    has_other_dependencies: bool,
) -> Option<Finding> {
    let (InterfaceMember { name, part, signature }, (area, verb)) = (member, describe(member.part));
    let finding = |kind, verdict, message| Some(Finding::new(area, name, kind, verdict, message));
    let is_counterpart =
        |other: &&InterfaceMember| other.name == *name && other.part == part.counterpart();
    let found = program
        .iter()
        .find_map(|own| Some((&own.manifest, own.members.iter().find(is_counterpart)?)));
    let Some((owner, theirs)) = found else {
        let is_its_own = plugin.members.iter().any(|own| is_counterpart(&own));
        // A hook may be handled as optional, and a client need not call each of its methods.
        let verdict = match part {
            _ if is_its_own || has_other_dependencies => return None,
            Part::Contributor => Verdict::Breaking,
            Part::Client | Part::HookHandler => Verdict::Unknown,
            _ => return None,
        };
        return finding(
            "removed",
            verdict,
            format!("the plugin {verb} it, and the program does not have it"),
        );
    };
    if matches!(part, Part::Contributor | Part::Client)
        && plugin.manifest.requires.iter().all(|edge| edge.id != owner.id)
        && !has_other_dependencies
    {
        let help =
            format!("help: add `requires({} = \"^{}\")` to `#[plugin]`", owner.id, owner.version);
        return finding(
            "removed",
            Verdict::Breaking,
            format!("it belongs to {}, which the plugin does not require\n{help}", owner.id),
        );
    }
    if area == Area::Event && signature.remote != theirs.signature.remote {
        return finding(
            "retyped",
            Verdict::Breaking,
            "only one of the two has marked it remote".to_owned(),
        );
    }
    let [ours, others] = [signature, &theirs.signature].map(|own| Types::from(own.clone()));
    let difference = first_misfit(part.compare(&ours, theirs.part, &others))?;
    finding("retyped", Verdict::Breaking, difference.explain([&plugin.manifest.id, &owner.id]))
}
