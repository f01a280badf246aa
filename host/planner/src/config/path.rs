//! Dotted paths into a tree.

use std::slice;

use plugyard_common::{Error, error};
use plugyard_protocol::{Setting, Shape, Table};

/// More steps than any real setting has, and few enough for every recursion over a tree.
const MAX_STEPS: usize = 64;

/// The keys of a dotted path.
pub fn split(path: &str) -> Result<Vec<String>, Error> {
    let steps: Vec<_> = path.split('.').map(str::to_owned).collect();
    if steps.iter().any(String::is_empty) {
        Err(error!(
            Failed,
            "`{path}` is not a valid path; write keys joined by dots, as in `server.port`"
        ))
    } else if steps.len() > MAX_STEPS {
        Err(error!(Failed, "a path has at most {MAX_STEPS} keys"))
    } else {
        Ok(steps)
    }
}

/// Replaces the value at `path`, and makes the tables on the way there.
pub fn set(tree: &mut Setting, path: &[String], value: Setting) -> Result<(), Error> {
    *place(tree, &Shape::Any, path)? = value;
    Ok(())
}

/// As [`set`], but a table is merged into a table.
pub(super) fn merge(
    tree: &mut Setting,
    shape: &Shape,
    path: &[String],
    value: &Setting,
) -> Result<(), Error> {
    let old = place(tree, shape, path)?;
    let Setting::Table(entries) = value else {
        old.clone_from(value);
        return Ok(());
    };
    if !matches!(old, Setting::Table(_)) {
        *old = Setting::Table(Table::default());
    }
    let shape = shape_at(shape, path);
    entries.iter().try_for_each(|(key, value)| merge(old, shape, &[key.to_owned()], value))
}

fn place<'a>(
    mut tree: &'a mut Setting,
    mut shape: &Shape,
    path: &[String],
) -> Result<&'a mut Setting, Error> {
    for step in path {
        // An enum is a table of one entry, so another variant takes the place of the old one.
        let is_other_variant =
            matches!(bare(shape), Shape::Enum(_)) && tree.get(slice::from_ref(step)).is_none();
        if is_other_variant || !matches!(tree, Setting::List(_) | Setting::Table(_)) {
            *tree = Setting::Table(Table::default());
        }
        shape = child(shape, step);
        tree = match tree {
            Setting::List(elements) => {
                let len = elements.len();
                let index =
                    step.parse::<usize>().ok().filter(|&index| index <= len).ok_or_else(|| {
                        error!(
                            Failed,
                            "`{}`: `{step}` is not a position in a list of {len}",
                            path.join(".")
                        )
                    })?;
                elements.resize(len.max(index + 1), Setting::Null);
                &mut elements[index]
            }
            Setting::Table(table) => table.entry(step),
            _ => unreachable!("it has just been made a table"),
        };
    }
    Ok(tree)
}

/// The shape of what lies at `path`, without any `Option` around it. `Any` if that is not known.
pub(super) fn shape_at<'a>(shape: &'a Shape, path: &[String]) -> &'a Shape {
    bare(path.iter().fold(shape, |shape, step| child(shape, step)))
}

/// Spells each step as the type or its default does, where a variable's name could not.
pub(super) fn respell(path: &mut [String], shape: &Shape, defaults: &Setting) {
    for at in 0..path.len() {
        let mut known = Vec::new();
        if let Shape::Struct(members) | Shape::Enum(members) = shape_at(shape, &path[..at]) {
            known.extend(members.iter().map(|(name, _)| name.as_str()));
        } else if let Some(Setting::Table(table)) = defaults.get(&path[..at]) {
            known.extend(table.iter().map(|(key, _)| key));
        }
        if let Some(name) = known.into_iter().find(|name| same_but_for_spelling(name, &path[at])) {
            name.clone_into(&mut path[at]);
        }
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
