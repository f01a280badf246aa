//! Layers of settings in, one tree out.
//!
//! Every layer is a list of assignments, applied in order. So tables merge, everything else
//! replaces, and the last assignment to a path says where its value came from.

mod encoding;
mod file;
mod merged;
mod path;
mod schema;
mod sources;
#[cfg(test)]
mod tests;

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub(crate) use file::{check_syntax, meaning, read_text, read_typed};
pub(crate) use merged::{Leaf, Merged};
pub(crate) use path::{set, split};
use plugyard_api::Error;
use plugyard_protocol::Setting;
pub(crate) use schema::{Ask, Schema};
pub(crate) use sources::{SUFFIX, Sources, presets};

use crate::text::{file_name, suggest};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Assignment {
    /// Starts with the id of a feature.
    pub(crate) path: Vec<String>,
    pub(crate) value: Setting,
    pub(crate) origin: Origin,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Origin {
    File(Rc<Path>, usize),
    /// By this service, during `SETTINGS`.
    Computed(String),
    Variable(String),
    Flag,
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
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Settings {
    /// The files that had anything in them.
    pub(crate) paths: Vec<PathBuf>,
    files: Vec<Assignment>,
    /// These beat what services compute.
    overrides: Vec<Assignment>,
}

impl Settings {
    /// One feature's settings, over the defaults in `schema` if that is known.
    pub(crate) fn merge(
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

    /// The first assignment to each id that is none of `ids`, as a message.
    pub(crate) fn strays(&self, ids: &[&str]) -> Vec<(&Origin, String)> {
        let mut seen = Vec::new();
        let all = self.files.iter().chain(&self.overrides);
        let strays = all.filter(|assignment| !ids.iter().any(|id| assignment.is_for(id)));
        let describe = |Assignment { path, origin, .. }: &'_ Assignment| {
            format!(
                "{origin}: there is no feature `{}`{}",
                path[0],
                suggest(&path[0], ids.iter().copied())
            )
        };
        let is_first = |stray: &&Assignment| {
            let is_first = !seen.contains(&stray.path[0]);
            seen.push(stray.path[0].clone());
            is_first
        };
        strays.filter(is_first).map(|stray| (&stray.origin, describe(stray))).collect()
    }
}
