//! Settings as a tree that loses nothing of TOML: not the order of keys, a date, or an infinity.

use std::collections::BTreeMap;

use serde::de::Unexpected;
use serde::{Deserialize, Serialize};

/// A value in a tree of settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    /// `None`, which only code can set.
    #[default]
    Null,
    /// `true` or `false`.
    Bool(bool),
    /// A whole number.
    Integer(i128),
    /// The bits of an `f64`, so that NaN equals itself.
    Float(u64),
    /// A string.
    Text(String),
    /// A date or a time, as TOML writes it.
    Datetime(String),
    /// A list.
    List(Vec<Setting>),
    /// A table.
    Table(Table),
}

/// Keys and values, in the order in which the keys were first set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    entries: BTreeMap<String, (usize, Setting)>,
    #[serde(skip)]
    pub(super) source: Source,
    /// The keys whose value names a variant of the enum that the table is, or that is flattened into it.
    #[serde(skip)]
    pub(super) tags: Vec<String>,
    /// The keys whose value is a variant without fields.
    #[serde(skip)]
    pub(super) variants: Vec<String>,
}

/// What kind of Rust value a table was made from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Source {
    /// Also a struct with a flattened field, and any table that was not made from a Rust value.
    #[default]
    Map,
    Struct,
    /// An enum whose variant is the table's one key.
    Variant,
}

impl Table {
    /// The value of `key`.
    pub fn get(&self, key: &str) -> Option<&Setting> {
        self.entries.get(key).map(|(_, value)| value)
    }

    /// The place for the value of `key`, which is null if the key is new.
    pub fn entry(&mut self, key: &str) -> &mut Setting {
        let position = self.entries.len();
        &mut self.entries.entry(key.to_owned()).or_insert((position, Setting::Null)).1
    }

    /// Each key and its value, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Setting)> {
        let mut ordered = vec![("", &Setting::Null); self.entries.len()];
        for (key, (position, value)) in &self.entries {
            if let Some(place) = ordered.get_mut(*position) {
                *place = (key, value);
            }
        }
        ordered.into_iter()
    }

    pub(super) fn has_keys_of(&self, other: &Self) -> bool {
        other.entries.keys().all(|key| self.entries.contains_key(key))
    }
}

impl Setting {
    /// A float.
    pub fn float(value: f64) -> Self {
        Self::Float(value.to_bits())
    }

    /// What lies at `path`, whose steps are keys and positions in lists.
    pub fn get(&self, path: &[String]) -> Option<&Self> {
        path.iter().try_fold(self, |value, step| match value {
            Self::Table(table) => table.get(step),
            Self::List(elements) => elements.get(step.parse::<usize>().ok()?),
            _ => None,
        })
    }

    /// The same tree with `value` at `path`, if what is to hold it is there.
    pub(super) fn with(mut self, path: &[String], value: Self) -> Self {
        let place = path.iter().try_fold(&mut self, |holder, step| match holder {
            Self::Table(table) => Some(table.entry(step)),
            Self::List(elements) => elements.get_mut(step.parse::<usize>().ok()?),
            _ => None,
        });
        if let Some(place) = place {
            *place = value;
        }
        self
    }

    /// Calls `visit` with this value at `path`, and with everything in it.
    pub fn walk(&self, path: &mut Vec<String>, visit: &mut dyn FnMut(&[String], &Self)) {
        visit(path, self);
        let mut enter = |step: String, value: &Self| {
            path.push(step);
            value.walk(path, visit);
            path.pop();
        };
        match self {
            Self::Table(table) => table.iter().for_each(|(key, own)| enter(key.to_owned(), own)),
            Self::List(all) => {
                all.iter().enumerate().for_each(|(at, own)| enter(at.to_string(), own))
            }
            _ => {}
        }
    }

    /// How serde names it when it is of the wrong type.
    pub(super) fn unexpected(&self) -> Unexpected<'_> {
        match self {
            Self::Null => Unexpected::Unit,
            Self::Bool(flag) => Unexpected::Bool(*flag),
            Self::Integer(number) => Unexpected::Signed(*number as i64),
            Self::Float(bits) => Unexpected::Float(f64::from_bits(*bits)),
            Self::Text(text) => Unexpected::Str(text),
            Self::List(_) => Unexpected::Seq,
            Self::Datetime(_) | Self::Table(_) => Unexpected::Map,
        }
    }
}

/// The `toml` crate passes a date as a struct with this one field.
pub(super) const DATETIME: &str = "$__toml_private_datetime";
