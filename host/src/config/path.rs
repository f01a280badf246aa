//! Dotted paths into a tree.

use plugyard_api::internal::Shape;
use serde_json::{Map, Value};

/// More steps than any real setting has, and few enough for every recursion over a tree.
const MAX_STEPS: usize = 64;

pub(crate) fn split(path: &str) -> Result<Vec<String>, String> {
    let steps: Vec<_> = path.split('.').map(str::to_owned).collect();
    if steps.iter().any(String::is_empty) {
        Err(format!("`{path}` is no path; write keys joined by dots, as in `server.port`"))
    } else if steps.len() > MAX_STEPS {
        Err(format!("a path has at most {MAX_STEPS} keys"))
    } else {
        Ok(steps)
    }
}

pub(crate) fn get<'a>(tree: &'a Value, path: &[String]) -> Option<&'a Value> {
    path.iter().try_fold(tree, |tree, step| match tree {
        Value::Array(elements) => elements.get(step.parse::<usize>().ok()?),
        _ => tree.get(step),
    })
}

/// Replaces the value at `path`, and makes the tables on the way there.
pub(crate) fn set(tree: &mut Value, path: &[String], value: Value) -> Result<(), String> {
    *place(tree, &Shape::Any, path)? = value;
    Ok(())
}

/// As [`set`], but a table is merged into a table.
pub(super) fn merge(
    tree: &mut Value,
    shape: &Shape,
    path: &[String],
    value: Value,
) -> Result<(), String> {
    let old = place(tree, shape, path)?;
    match value {
        Value::Object(entries) => {
            if !old.is_object() {
                *old = Map::new().into();
            }
            let shape = shape_at(shape, path);
            entries.into_iter().try_for_each(|(key, value)| merge(old, shape, &[key], value))
        }
        value => {
            *old = value;
            Ok(())
        }
    }
}

fn place<'a>(
    mut tree: &'a mut Value,
    mut shape: &Shape,
    path: &[String],
) -> Result<&'a mut Value, String> {
    for step in path {
        // An enum is a table of one entry, so another variant takes the place of the old one.
        let is_other_variant = matches!(bare(shape), Shape::Enum(_)) && tree.get(step).is_none();
        if is_other_variant || !(tree.is_array() || tree.is_object()) {
            *tree = Map::new().into();
        }
        shape = child(shape, step);
        tree = match tree {
            Value::Array(elements) => {
                let len = elements.len();
                let index =
                    step.parse::<usize>().ok().filter(|&index| index <= len).ok_or_else(|| {
                        format!("`{}`: `{step}` is no position in a list of {len}", path.join("."))
                    })?;
                elements.resize(len.max(index + 1), Value::Null);
                &mut elements[index]
            }
            table => &mut table[step],
        };
    }
    Ok(tree)
}

/// The shape of what lies at `path`, without any `Option` around it. `Any` if that is not known.
pub(super) fn shape_at<'a>(shape: &'a Shape, path: &[String]) -> &'a Shape {
    bare(path.iter().fold(shape, |shape, step| child(shape, step)))
}

/// Spells each step as the type does, where a variable's name could not.
pub(super) fn respell(path: &mut [String], mut shape: &Shape) {
    for step in path {
        if let Shape::Struct(members) | Shape::Enum(members) = bare(shape)
            && let Some((name, _)) =
                members.iter().find(|(name, _)| same_but_for_spelling(name, step))
        {
            step.clone_from(name);
        }
        shape = child(shape, step);
    }
}

pub(super) fn same_but_for_spelling(a: &str, b: &str) -> bool {
    a.replace('-', "_").eq_ignore_ascii_case(&b.replace('-', "_"))
}

fn bare(shape: &Shape) -> &Shape {
    if let Shape::Option(inner) = shape { bare(inner) } else { shape }
}

fn child<'a>(shape: &'a Shape, step: &str) -> &'a Shape {
    let found = match bare(shape) {
        Shape::Struct(members) | Shape::Enum(members) => {
            members.iter().find(|(name, _)| name == step).map(|(_, shape)| shape)
        }
        Shape::List(inner) | Shape::Map(_, inner) => Some(&**inner),
        Shape::Tuple(elements) => step.parse().ok().and_then(|index: usize| elements.get(index)),
        _ => None,
    };
    found.unwrap_or(&Shape::Any)
}
