//! Layers of settings in, one tree out.
//!
//! Every layer is a list of assignments, applied in order to the type's defaults. So tables merge,
//! everything else replaces, and the last assignment to a path says where its value came from.

mod encoding;
mod file;
mod path;
mod sources;

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub(crate) use file::{check_syntax, read_text, read_typed};
pub(crate) use path::{get, set, split};
use plugyard_abi::Buffer;
use plugyard_api::Error;
use plugyard_api::internal::{Shape, encode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub(crate) use sources::{SUFFIX, Sources, presets};

use crate::json;
use crate::text::{error, file_name, suggest};

/// What a feature's config looks like.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Schema {
    pub(crate) shape: Shape,
    pub(crate) defaults: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Assignment {
    /// Starts with the id of a feature.
    pub(crate) path: Vec<String>,
    pub(crate) value: Value,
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

/// One tree, which remembers where each part came from.
#[derive(Debug)]
pub(crate) struct Merged {
    pub(crate) value: Value,
    /// What leads each path in a message: the feature's id and a dot.
    prefix: String,
    origins: Vec<(Vec<String>, Origin)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Leaf {
    pub(crate) key: String,
    pub(crate) value: Value,
    pub(crate) origin: String,
}

impl Merged {
    fn new<'a>(
        id: Option<&str>,
        assignments: impl Iterator<Item = &'a Assignment>,
        schema: Option<&Schema>,
    ) -> Result<Self, Error> {
        let empty = || Value::Object(<_>::default());
        let mut merged = Self {
            value: schema.map_or_else(empty, |schema| schema.defaults.clone()),
            prefix: id.map(|id| format!("{id}.")).unwrap_or_default(),
            origins: Vec::new(),
        };
        let shape = schema.map_or(&Shape::Any, |schema| &schema.shape);
        for Assignment { path, value, origin } in assignments {
            let mut path = path[usize::from(id.is_some())..].to_vec();
            if let Origin::Variable(_) = origin {
                path::respell(&mut path, shape);
            }
            let value = match (origin, value) {
                (Origin::Variable(_) | Origin::Flag, Value::String(text)) => {
                    file::interpret(text, path::shape_at(shape, &path))
                }
                _ => value.clone(),
            };
            path::merge(&mut merged.value, shape, &path, value)
                .map_err(|problem| error!(Failed, "{origin}: {problem}"))?;
            merged.origins.push((path, origin.clone()));
        }
        Ok(merged)
    }

    /// Where the value at `path` was last set, if it is no default.
    pub(crate) fn origin(&self, path: &[impl AsRef<str>]) -> Option<&Origin> {
        let mut newest_first = self.origins.iter().rev();
        let found = newest_first.find(|(assigned, _)| {
            let is_whole = get(&self.value, assigned).is_some_and(|value| !value.is_object());
            (assigned.len() >= path.len() || is_whole)
                && assigned.iter().zip(path).all(|(a, b)| a == b.as_ref())
        });
        found.map(|(_, origin)| origin)
    }

    /// Each value that is no table, with its full path and where it came from.
    pub(crate) fn leaves(&self) -> Vec<Leaf> {
        let (mut leaves, mut open) = (Vec::new(), vec![(Vec::new(), &self.value)]);
        while let Some((path, value)) = open.pop() {
            if let Value::Object(entries) = value {
                let inner = |(key, value): (&String, _)| {
                    ([&path[..], std::slice::from_ref(key)].concat(), value)
                };
                open.extend(entries.iter().rev().map(inner));
            } else {
                let key = format!("{}{}", self.prefix, path.join("."));
                let origin = self.origin(&path).map_or("default".to_owned(), Origin::to_string);
                leaves.push(Leaf { key, value: value.clone(), origin });
            }
        }
        leaves
    }

    /// The payload that the feature decodes, or the place and the reason why there is none.
    pub(crate) fn encode(&self, shape: &Shape) -> Result<Buffer, Error> {
        let typed =
            json::conform(&self.value, shape).map_err(|json::Misfit { path, problem }| {
                let origin =
                    self.origin(&path).map_or("its default config".to_owned(), Origin::to_string);
                let key = format!("{}{}", self.prefix, path.join("."));
                error!(Failed, "{origin}: `{}`: {problem}", key.trim_end_matches('.'))
            })?;
        Ok(encode(&typed)?)
    }
}
