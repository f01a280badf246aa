//! One feature's settings, with every layer applied.

use plugyard_abi::Buffer;
use plugyard_common::text::suggest;
use plugyard_common::{AsProblem, Error, error, json};
use plugyard_protocol::{Layers, Misfit, Problem, Setting, Shape, encode};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::error::ConfigError;
use super::{Assignment, Origin, Schema, file, path};

/// One tree, which remembers where each part came from.
#[derive(Debug)]
pub struct Merged {
    /// What is set, over what the feature has for the rest.
    pub value: Setting,
    /// What leads each path in a message: the feature's id and a dot.
    prefix: String,
    steps: Vec<Step>,
    /// For a feature that takes layers: those, or why it does not take them.
    layers: Option<Result<Layers, Error>>,
}

/// An assignment, as it applies to this feature.
#[derive(Debug)]
struct Step {
    path: Vec<String>,
    value: Setting,
    /// The text of a variable or a flag, if `value` is what that means in TOML.
    text: Option<String>,
    origin: Origin,
}

/// One setting that is not a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EffectiveSetting {
    /// Its full path, as in `http.address`.
    pub key: String,
    /// Its value.
    pub value: Value,
    /// Where that came from: a file and a line, a variable, a flag, or `default`.
    pub origin: String,
}

impl Merged {
    pub(super) fn new<'a>(
        id: Option<&str>,
        assignments: impl Iterator<Item = &'a Assignment>,
        schema: Option<&Schema>,
    ) -> Result<Self, Error> {
        let unknown = Schema::new(Shape::Any, Setting::Table(<_>::default()));
        let schema = schema.unwrap_or(&unknown);
        let skipped = usize::from(id.is_some());
        let steps: Vec<_> = assignments.map(|own| Step::new(own, skipped, schema)).collect();
        let mut merged = Self {
            value: apply(&steps, schema.defaults.clone(), &schema.shape)?,
            prefix: id.map(|id| format!("{id}.")).unwrap_or_default(),
            steps,
            layers: None,
        };
        merged.layers = schema.takes_layers.then(|| merged.put_to_feature(schema));
        Ok(merged)
    }

    /// Only the feature knows what it makes of the settings, and what it has for the rest.
    fn put_to_feature(&mut self, schema: &Schema) -> Result<Layers, Error> {
        let layers = layers(&self.steps, schema)?;
        if !self.steps.is_empty() {
            let validation = schema.validate(&layers).map_err(|error| {
                Error::new(error.kind(), format_args!("it cannot read its settings: {error}"))
            })?;
            let config = validation.map_err(|misfit| self.explain(misfit, schema))?;
            if let Ok(value) = apply(&self.steps, config, &schema.shape) {
                self.value = value;
            }
        }
        Ok(layers)
    }

    fn explain(&self, Misfit { path, problem }: Misfit, schema: &Schema) -> Error {
        let by_shape = || {
            let value = json::from_setting(self.value.get(&path)?);
            let misfit = json::conform(&value, path::shape_at(&schema.shape, &path)).err()?;
            misfit.path.is_empty().then_some(misfit.problem)
        };
        let problem = match (&problem, path.last()) {
            (Problem::UnknownKey(known), Some(key)) => {
                format!("{problem}{}", suggest(key, known.iter().map(String::as_str)))
            }
            // The shape knows the range of a number, and the names to choose from.
            _ => by_shape().unwrap_or_else(|| problem.to_string()),
        };
        self.refusal(&path, &problem)
    }

    pub(super) fn refusal(&self, path: &[String], error: &str) -> Error {
        let origin = self.origin(path).map_or("its default config".to_owned(), Origin::to_string);
        let key = format!("{}{}", self.prefix, path.join("."));
        ConfigError::InvalidSetting { origin, key: key.trim_end_matches('.'), error }.to_error()
    }

    /// Where the value at `path` was last set, if it is not a default.
    pub fn origin(&self, path: &[impl AsRef<str>]) -> Option<&Origin> {
        let mut newest_first = self.steps.iter().rev();
        let found = newest_first.find(|Step { path: assigned, .. }| {
            let is_whole =
                || self.value.get(assigned).is_some_and(|own| !matches!(own, Setting::Table(_)));
            assigned.iter().zip(path).all(|(a, b)| a == b.as_ref())
                && (assigned.len() >= path.len() || is_whole())
        });
        found.map(|step| &step.origin)
    }

    /// Each value that is not a table, with its full path and where it came from.
    pub fn leaves(&self) -> Vec<EffectiveSetting> {
        let tree = json::from_setting(&self.value);
        let (mut leaves, mut open) = (Vec::new(), vec![(Vec::new(), &tree)]);
        while let Some((path, value)) = open.pop() {
            if let Value::Object(entries) = value {
                let inner = |(key, value): (&String, _)| {
                    ([&path[..], std::slice::from_ref(key)].concat(), value)
                };
                open.extend(entries.iter().rev().map(inner));
            } else {
                let key = format!("{}{}", self.prefix, path.join("."));
                let origin = self.origin(&path).map_or("default".to_owned(), Origin::to_string);
                leaves.push(EffectiveSetting { key, value: value.clone(), origin });
            }
        }
        leaves
    }

    /// The payload that the feature makes its config from, or the place and the reason why there is
    /// none. It holds layers if the schema takes them, and otherwise the config itself.
    pub fn encode(&self, schema: &Schema) -> Result<Buffer, Error> {
        if let Some(layers) = &self.layers {
            return Ok(encode(layers.as_ref().map_err(Error::clone)?)?);
        }
        let typed = json::conform(&json::from_setting(&self.value), &schema.shape);
        Ok(encode(&typed.map_err(|misfit| self.refusal(&misfit.path, &misfit.problem))?)?)
    }
}

impl Step {
    /// The first `skipped` keys of the path name the feature.
    fn new(
        Assignment { path, value, origin }: &Assignment,
        skipped: usize,
        schema: &Schema,
    ) -> Self {
        let mut path = path[skipped..].to_vec();
        if let Origin::Variable(_) = origin {
            path::respell(&mut path, &schema.shape, &schema.defaults);
        }
        let (value, text) = match (origin, value) {
            (Origin::Variable(_) | Origin::Flag, Setting::Text(text)) => {
                let value = file::interpret(text, path::shape_at(&schema.shape, &path));
                let text = (!matches!(value, Setting::Text(_))).then(|| text.clone());
                (value, text)
            }
            _ => (value.clone(), None),
        };
        Self { path, value, text, origin: origin.clone() }
    }

    fn apply(&self, tree: &mut Setting, shape: &Shape) -> Result<(), Error> {
        path::merge(tree, shape, &self.path, &self.value)
            .map_err(|problem| error!(Failed, "{}: {problem}", self.origin))
    }
}

fn apply(steps: &[Step], mut tree: Setting, shape: &Shape) -> Result<Setting, Error> {
    steps.iter().try_for_each(|step| step.apply(&mut tree, shape))?;
    Ok(tree)
}

fn layers(steps: &[Step], Schema { shape, defaults, .. }: &Schema) -> Result<Layers, Error> {
    let mut tree = Setting::Null;
    for step in steps {
        // To set one element of a list that only the default has, the list is copied from there.
        for outer in (0..step.path.len()).map(|len| &step.path[..len]) {
            if let Some(list @ Setting::List(_)) = defaults.get(outer)
                && tree.get(outer).is_none()
            {
                drop(path::merge(&mut tree, shape, outer, list));
            }
        }
        step.apply(&mut tree, shape)?;
    }
    let in_effect = steps.iter().filter(|step| tree.get(&step.path) == Some(&step.value));
    let as_text = |step: &Step| Some((step.path.clone(), Setting::Text(step.text.clone()?)));
    let mut alternatives: Vec<_> = in_effect.filter_map(as_text).collect();
    let bytes = Shape::List(Shape::Unsigned(8).into());
    tree.walk(&mut Vec::new(), &mut |path, value| match value {
        Setting::Datetime(text) => alternatives.push((path.to_vec(), Setting::Text(text.clone()))),
        Setting::Text(text) if *path::shape_at(shape, path) == bytes => {
            let numbers = text.bytes().map(|byte| Setting::Integer(byte.into()));
            alternatives.push((path.to_vec(), Setting::List(numbers.collect())));
        }
        _ => {}
    });
    Ok(Layers { tree, alternatives })
}
