//! Layers of settings in, one tree out.
//!
//! Every layer is a list of assignments, applied in order. So tables merge, everything else
//! replaces, and the last assignment to a path says where its value came from.

mod encoding;
mod error;
mod file;
mod merged;
mod path;
mod schema;
mod sources;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use error::ConfigError;
pub use file::{meaning, read_text, read_typed};
pub use path::{set, split};
use plugyard_common::text::{file_name, suggest};
use plugyard_common::{AsProblem, Error};
use plugyard_protocol::Setting;
pub use schema::{Ask, Schema};

pub use merged::{EffectiveSetting, Merged};
pub use sources::{SUFFIX, Sources, presets};

/// One value for one path.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Assignment {
    /// Starts with the id of a feature.
    pub path: Vec<String>,
    /// What is put there.
    pub value: Setting,
    /// Who says so.
    pub origin: Origin,
}

/// Where an assignment comes from.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Origin {
    /// This line of this file.
    #[serde(skip)]
    File(Arc<Path>, usize),
    /// This service, during `SETTINGS`.
    Computed(String),
    /// The variable of this name.
    Variable(String),
    /// `--set`.
    Flag,
    /// `Builder::set`.
    Embedder,
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path, line) => write!(f, "{}:{line}", path.display()),
            Self::Computed(service) => write!(f, "computed by {service}"),
            Self::Variable(name) => f.write_str(name),
            Self::Flag => f.write_str("--set"),
            Self::Embedder => f.write_str("set by the embedder"),
        }
    }
}

impl Assignment {
    /// A variable's name cannot keep an id's case or hyphens.
    fn is_for(&self, id: &str) -> bool {
        match self.origin {
            Origin::Variable(_) => path::same_but_for_spelling(&self.path[0], id),
            _ => self.path[0] == id,
        }
    }
}

/// The layers that come from outside the host, as they were at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// The files that had anything in them.
    pub paths: Vec<PathBuf>,
    files: Vec<Assignment>,
    /// These beat what services compute.
    overrides: Vec<Assignment>,
    /// The names of the variables that begin as ours do, and set nothing.
    other_variables: Vec<String>,
}

impl Settings {
    /// One feature's settings, over the defaults in `schema` if that is known.
    pub fn merge(
        &self,
        id: &str,
        schema: Option<&Schema>,
        computed: &[Assignment],
    ) -> Result<Merged, Error> {
        let layers = self.files.iter().chain(computed).chain(&self.overrides);
        Merged::new(Some(id), layers.filter(|assignment| assignment.is_for(id)), schema)
    }

    /// Just what the files of this one environment say.
    pub(crate) fn private_to(&self, environment: &str) -> Self {
        let end = format!(".{environment}{SUFFIX}");
        let is_own = |assignment: &&Assignment| matches!(&assignment.origin, Origin::File(path, _) if file_name(path).ends_with(&end));
        Self { files: self.files.iter().filter(is_own).cloned().collect(), ..Self::default() }
    }

    /// Whether nothing is set.
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.overrides.is_empty()
    }

    /// An error for the first assignment to each id that is none of `ids`, with its origin.
    pub fn unknown_features(&self, ids: &[&str]) -> Vec<(&Origin, Error)> {
        let mut seen = HashSet::new();
        let all = self.files.iter().chain(&self.overrides);
        let unknown =
            all.filter(|own| !ids.iter().any(|id| own.is_for(id)) && seen.insert(&own.path[0]));
        let each = unknown.map(|Assignment { path, origin, .. }| {
            let (feature, suggestion) = (&path[0], suggest(&path[0], ids.iter().copied()));
            let error =
                ConfigError::UnknownFeature { origin: origin.to_string(), feature, suggestion };
            (origin, error.to_error())
        });
        each.collect()
    }

    /// A warning for each variable that has one underscore between an id and a key.
    pub(crate) fn near_misses(&self, ids: &[&str]) -> Vec<String> {
        let warning = |name: &String| {
            let prefixes =
                ids.iter().map(|id| format!("PLUGYARD_{}_", id.to_uppercase().replace('-', "_")));
            let prefix =
                prefixes.filter(|prefix| name.starts_with(prefix)).max_by_key(String::len)?;
            Some(format!(
                "{name} is ignored\nhelp: did you mean {prefix}_{}?",
                &name[prefix.len()..]
            ))
        };
        self.other_variables.iter().filter_map(warning).collect()
    }
}
