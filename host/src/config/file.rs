//! TOML to assignments.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::rc::Rc;

use plugyard_api::Error;
use plugyard_protocol::{Setting, Shape, Table, decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use super::{Assignment, Merged, Origin, Schema, encoding};
use crate::json;
use crate::text::error;

/// The most bytes that a config file may take.
const MAX_FILE: u64 = 1 << 20;

/// The text of a file, or `None` if there is no such file.
pub(crate) fn read_text(path: &Path) -> Result<Option<String>, Error> {
    let shown = path.display();
    let bytes = match read_bytes(path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error!(Failed, "{shown} cannot be read: {error}")),
    };
    if bytes.len() as u64 > MAX_FILE {
        return Err(error!(TooLarge, "{shown} is larger than the limit of {} MiB", MAX_FILE >> 20));
    }
    encoding::decode(&bytes).map(Some).map_err(|(line, problem)| {
        error!(Failed, "{shown}:{line}: {problem}\nhelp: save the file as UTF-8")
    })
}

/// What a file says, whatever its comments, its layout and its order.
pub(crate) fn meaning(path: &Path) -> Result<serde_json::Value, Error> {
    Ok(json::from_setting(&Merged::new(None, read(path)?.iter().flatten(), None)?.value))
}

pub(crate) fn check_syntax(path: &Path) -> Result<(), Error> {
    read(path).map(drop)
}

/// The assignments in a file, or `None` if there is no such file.
pub(super) fn read(path: &Path) -> Result<Option<Vec<Assignment>>, Error> {
    read_text(path)?.map(|text| parse(path, &text)).transpose()
}

pub(super) fn parse(path: &Path, text: &str) -> Result<Vec<Assignment>, Error> {
    let shown = path.display();
    let breaks: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let line_of = |offset| breaks.partition_point(|&end| end < offset) + 1;
    let table = DeTable::parse(text).map_err(|error| {
        let line = line_of(error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default();
        let source = &source[..source.floor_char_boundary(120)];
        error!(Failed, "{shown}:{line}: {}\n{line} | {source}{}", error.message(), hint(source))
    })?;
    let (file, mut assignments) = (Rc::<Path>::from(path), Vec::new());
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

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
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

/// Reads a file that holds one `T`. With no such file, it is the default.
pub(crate) fn read_typed<T: Default + Serialize + DeserializeOwned>(
    path: &Path,
) -> Result<T, Error> {
    let schema =
        Schema::new(Shape::of::<T>(), json::setting_from_payload(&encode(&T::default())?)?);
    let merged = Merged::new(None, read(path)?.iter().flatten(), Some(&schema))?;
    decode(&merged.encode(&schema)?).map_err(|error| error!(Failed, "{}: {error}", path.display()))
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
