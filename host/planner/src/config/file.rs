//! TOML to assignments.

use std::io;
use std::path::Path;
use std::sync::Arc;

use plugyard_common::catalog::Files;
use plugyard_common::{AsProblem, Error, error, json};
use plugyard_protocol::{Setting, Shape, Table, decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use super::error::ConfigError;
use super::{Assignment, Merged, Origin, Schema, encoding};

/// The most bytes that a config file may take.
const MAX_FILE: u64 = 1 << 20;

/// The text of a file, or `None` if there is no such file.
pub fn read_text(files: &dyn Files, file: &Path) -> Result<Option<String>, Error> {
    let bytes = match files.read(file, MAX_FILE + 1) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(ConfigError::UnreadableConfig { file, error }.to_error()),
    };
    if bytes.len() as u64 > MAX_FILE {
        return Err(ConfigError::ConfigTooLarge { file, limit: MAX_FILE }.to_error());
    }
    encoding::decode(&bytes).map(Some).map_err(|(line, error)| {
        ConfigError::ConfigSyntax { file, line, error, advice: "help: save the file as UTF-8" }
            .to_error()
    })
}

/// What a file says, whatever its comments, its layout and its order.
pub fn meaning(files: &dyn Files, path: &Path) -> Result<serde_json::Value, Error> {
    Ok(json::from_setting(&Merged::new(None, read(files, path)?.iter().flatten(), None)?.value))
}

/// The assignments in a file, or `None` if there is no such file.
pub(super) fn read(files: &dyn Files, path: &Path) -> Result<Option<Vec<Assignment>>, Error> {
    read_text(files, path)?.map(|text| parse(path, &text)).transpose()
}

pub(super) fn parse(path: &Path, text: &str) -> Result<Vec<Assignment>, Error> {
    let breaks: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let line_of = |offset| breaks.partition_point(|&end| end < offset) + 1;
    let table = DeTable::parse(text).map_err(|error| {
        let line = line_of(error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default();
        let source = &source[..source.floor_char_boundary(120)];
        let advice = &format!("{line} | {source}{}", hint(source));
        ConfigError::ConfigSyntax { file: path, line, error: error.message(), advice }.to_error()
    })?;
    let (file, mut assignments) = (Arc::<Path>::from(path), Vec::new());
    let root = DeValue::Table(table.into_inner());
    flatten(&root, &mut Vec::new(), 0, &mut |path, value, offset| {
        let origin = Origin::File(file.clone(), line_of(offset));
        assignments.extend((!path.is_empty()).then(|| Assignment {
            path: path.to_vec(),
            value,
            origin,
        }));
    });
    Ok(assignments)
}

/// Names the characters that a word processor puts in, which look like the right ones.
fn hint(line: &str) -> &'static str {
    if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
        "\nhelp: use straight quotes, not curly ones"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        "\nhelp: the line holds an invisible character, such as a no-break space"
    } else {
        ""
    }
}

/// Reads a file that holds one `T`. With no such file, it is the default. `note` is added to the
/// error for a key that is unknown and no typo.
pub fn read_typed<T: Default + Serialize + DeserializeOwned>(
    files: &dyn Files,
    path: &Path,
    note: &str,
) -> Result<T, Error> {
    let schema =
        Schema::new(Shape::of::<T>(), json::setting_from_payload(&encode(&T::default())?)?);
    let merged = Merged::new(None, read(files, path)?.iter().flatten(), Some(&schema))?;
    let typed =
        json::conform(&json::from_setting(&merged.value), &schema.shape).map_err(|misfit| {
            let is_foreign = misfit.unknown_key.is_some_and(|help| help.nearest.is_none());
            merged.refusal(&misfit.path, &(misfit.problem + if is_foreign { note } else { "" }))
        })?;
    decode(&encode(&typed)?).map_err(|error| error!(Failed, "{}: {error}", path.display()))
}

/// The value that text from a variable or a flag stands for: itself where a string is expected,
/// and otherwise whatever it means in TOML.
pub(super) fn interpret(text: &str, expected: &Shape) -> Setting {
    let mut value = Setting::Null;
    if let Ok(parsed) = DeValue::parse(text) {
        flatten(parsed.get_ref(), &mut Vec::new(), 0, &mut |path, part, _| {
            drop(super::set(&mut value, path, part));
        });
    }
    let wants_text = matches!(expected, Shape::Text | Shape::Char);
    if value == Setting::Null || wants_text && !text.starts_with('"') {
        Setting::Text(text.into())
    } else {
        value
    }
}

/// Calls `assign` for `value` and everything in it. A list or table is assigned empty, then filled.
fn flatten(
    value: &DeValue<'_>,
    path: &mut Vec<String>,
    offset: usize,
    assign: &mut dyn FnMut(&[String], Setting, usize),
) {
    let mut children = Vec::new();
    let own = match value {
        DeValue::String(text) => Setting::Text(text.to_string()),
        DeValue::Boolean(flag) => Setting::Bool(*flag),
        DeValue::Datetime(moment) => Setting::Datetime(moment.to_string()),
        DeValue::Integer(integer) => i128::from_str_radix(integer.as_str(), integer.radix())
            .map_or_else(|_| Setting::Text(integer.as_str().into()), Setting::Integer),
        DeValue::Float(float) => float
            .as_str()
            .parse()
            .map_or_else(|_| Setting::Text(float.as_str().into()), Setting::float),
        DeValue::Array(elements) => {
            let each = elements.iter().enumerate();
            children
                .extend(each.map(|(index, element)| (index.to_string(), element.span(), element)));
            Setting::List(Vec::new())
        }
        DeValue::Table(entries) => {
            children.extend(
                entries.iter().map(|(key, value)| (key.get_ref().to_string(), key.span(), value)),
            );
            children.sort_by_key(|(_, span, _)| span.start);
            Setting::Table(Table::default())
        }
    };
    assign(path, own, offset);
    for (step, span, child) in children {
        path.push(step);
        flatten(child.get_ref(), path, span.start, assign);
        path.pop();
    }
}
