//! Decides whether one build of a plugin can replace another, from all that each says of its types.

mod contracts;
mod finding;
mod own_types;
mod program;
#[cfg(test)]
mod tests;

pub use finding::{Area, Finding, Verdict};
use plugyard_protocol::Setting;
use plugyard_protocol::compat::Part;
use plugyard_protocol::manifest::Manifest;
use plugyard_protocol::messages::Signature;
pub use program::{Fit, LinkedFeature};
use semver::Version;
use serde::{Deserialize, Serialize};

/// What one build shares with other plugins, and with its own later builds.
#[derive(Debug)]
pub struct Interface {
    /// Its manifest.
    pub manifest: Manifest,
    /// Each event, method, slot and hook that it takes part in.
    pub members: Vec<InterfaceMember>,
    /// Why its setup ended early, if it did. Then it may have more members.
    pub failure: Option<String>,
    /// The type of its config, as a result.
    pub settings: Signature,
    /// The default of its config.
    pub defaults: Setting,
    /// The type of what it keeps across reloads, as a result.
    pub state: Option<Signature>,
    /// Whether it was built with the first release. Then all that is known of that type comes from one
    /// saved value, and it is taken to dispatch each event that it listens to.
    pub is_first_release: bool,
    /// The type that its migration takes, as a result.
    pub migration: Option<Signature>,
}

/// A build's part in one event, method, slot or hook.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InterfaceMember {
    /// Its name.
    pub name: String,
    /// What the build does with it.
    pub part: Part,
    /// The build's types for it.
    pub signature: Signature,
}

/// How a new build of a plugin differs from an old one.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The id of the plugin.
    pub id: String,
    /// The version of the old build.
    pub old_version: Version,
    /// The version of the new build.
    pub new_version: Version,
    /// What has changed, and what could not be compared.
    pub changes: Vec<Finding>,
    /// Whether no change that was found is a break.
    pub can_replace: bool,
    /// Whether everything could be compared.
    pub is_complete: bool,
    /// Whether there is a break, although Cargo's rules count the two versions as compatible.
    pub hides_break: bool,
}

impl Comparison {
    /// Compares two builds of one plugin.
    #[doc(hidden)]
    pub fn new(old: &Interface, new: &Interface) -> Self {
        let changes = [
            contracts::compare,
            own_types::compare_state,
            own_types::compare_settings,
            compare_requirements,
        ];
        let changes = Vec::from_iter(changes.iter().flat_map(|compare| compare(old, new)));
        let has = |verdict| changes.iter().any(|change| change.verdict == verdict);
        let [old_version, new_version] = [old, new].map(|own| own.manifest.version.clone());
        Self {
            id: new.manifest.id.clone(),
            can_replace: !has(Verdict::Breaking),
            is_complete: !has(Verdict::Unknown),
            hides_break: has(Verdict::Breaking) && series(&old_version) == series(&new_version),
            old_version,
            new_version,
            changes,
        }
    }

    /// The first version after the old one that Cargo counts as incompatible with it.
    pub fn next_breaking_version(&self) -> Version {
        match series(&self.old_version) {
            [0, 0, patch] => Version::new(0, 0, patch.saturating_add(1)),
            [0, minor, _] => Version::new(0, minor.saturating_add(1), 0),
            [major, ..] => Version::new(major.saturating_add(1), 0, 0),
        }
    }
}

/// What compatible versions have in common: all up to the first number that is not zero.
fn series(version: &Version) -> [u64; 3] {
    match *version {
        Version { major: 0, minor: 0, patch, .. } => [0, 0, patch],
        Version { major: 0, minor, .. } => [0, minor, 0],
        Version { major, .. } => [major, 0, 0],
    }
}

/// The planner makes sure that each requirement is met, so a new requirement is not a break.
fn compare_requirements(old: &Interface, new: &Interface) -> Vec<Finding> {
    let [old, new] = [old, new].map(|own| &own.manifest.requires);
    let added = new.iter().filter(|edge| !old.contains(edge)).map(|edge| {
        let verb = if edge.optional { "can use" } else { "requires" };
        (&edge.id, "added", format!("it now {verb} {edge}"))
    });
    let is_gone = |id: &String| new.iter().all(|edge| edge.id != *id);
    let removed = old
        .iter()
        .filter(|edge| is_gone(&edge.id))
        .map(|edge| (&edge.id, "removed", format!("it no longer uses {}", edge.id)));
    let finding = |(id, kind, message): (&String, _, _)| {
        Finding::new(Area::Dependency, id, kind, Verdict::Compatible, message)
    };
    added.chain(removed).map(finding).collect()
}
