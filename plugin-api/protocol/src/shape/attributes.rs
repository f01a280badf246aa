//! What serde's attributes make of one struct or enum. It is learnt by trying the type, so it is
//! serde's own answer.

use serde::{Deserialize, Serialize};

use super::question::{Answer, Question};
use super::samples::Search;
use super::subject::Subject;
use crate::Value;

/// No field or variant has this name.
const UNKNOWN: &str = "\0";

/// What a struct or an enum does beyond what its [`Shape`](super::Shape) says. One that does nothing
/// more has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Attributes {
    /// Which of the traced types it is in, and then the position of each child on the way to it.
    pub(crate) place: Vec<usize>,
    pub(crate) denies_unknown_fields: bool,
    /// The one attribute of a list: it keeps only one of two equal elements.
    pub(crate) is_set: bool,
    /// The variant that stands for any unknown one.
    pub(crate) other: Option<String>,
    /// The names of each member that has several.
    pub(crate) aliases: Vec<Vec<String>>,
    /// Among those, the names that are known to be the ones that are written.
    pub(crate) written: Vec<String>,
    /// The fields that are no `Option`, and yet may be missing.
    pub(crate) defaults: Vec<String>,
    /// The fields that are an `Option`, and yet may not be missing.
    pub(crate) required: Vec<String>,
    /// A field that accepts no sample, and then those after it that might have a default.
    pub(crate) undetermined: Vec<String>,
    /// The fields that are not always written.
    pub(crate) omitted: Vec<String>,
    /// The fields that are written, and never read.
    pub(crate) write_only: Vec<String>,
}

/// The names of one field or variant.
pub(super) type Names = &'static [&'static str];

/// One step into a value that has been built.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Some,
    Element(usize),
    /// The key, or the value, of a map's first entry.
    Entry(usize),
    /// The field or the variant at this position.
    Member(usize, Names),
}

/// A struct or an enum at some place in a type.
pub(super) struct Examiner<'a> {
    pub(super) subject: Subject,
    pub(super) search: &'a Search,
    pub(super) path: &'a [usize],
    pub(super) steps: &'a [Step],
}

impl Examiner<'_> {
    /// Serde lists the names of one member side by side.
    pub(super) fn members(&self, mut names: Names) -> Vec<Names> {
        let numbers = Vec::from_iter(names.iter().map(|name| self.number_of(name)));
        let runs = numbers.chunk_by(|one, next| one.is_some() && one == next);
        runs.filter_map(|run| names.split_off(..run.len())).collect()
    }

    pub(super) fn of_enum(&self, variants: &[Names]) -> Attributes {
        let other = self.number_of(UNKNOWN).and_then(|number| {
            variants.iter().find(|names| self.number_of(names[0]) == Some(number))
        });
        let written = |at, names| {
            let steps = [self.steps, &[Step::Member(at, names)]].concat();
            self.names_written(&steps, None)?.pop()
        };
        Attributes { other: other.map(|names| names[0].to_owned()), ..aliases(variants, written) }
    }

    /// `is_option` tells whether the field of this name is an `Option`.
    pub(super) fn of_struct(
        &self,
        fields: &[Names],
        is_option: impl Fn(&str) -> bool,
    ) -> Attributes {
        let (required, obstacle) = self.required_fields();
        let written = |at, names: Names| {
            let steps = [self.steps, &[Step::Member(at, names)]].concat();
            // Where no whole value can be built, a field is written under the name that it is missed by.
            let missed = || required.iter().map(|&name| name.to_owned()).collect();
            let written = self.names_written(&steps, None).unwrap_or_else(missed);
            written.into_iter().find(|name| names.contains(&&**name))
        };
        let mut attributes = aliases(fields, written);
        attributes.denies_unknown_fields = self.lacks(&[UNKNOWN]).is_none();

        let is_required = |names: Names| names.iter().any(|name| required.contains(name));
        let mut is_determined = true;
        for &names in fields {
            let list = match (is_required(names), is_option(names[0])) {
                (true, true) => Some(&mut attributes.required),
                (false, false) if is_determined => Some(&mut attributes.defaults),
                (false, false) => Some(&mut attributes.undetermined),
                (true, false) | (false, true) => None,
            };
            list.into_iter().for_each(|list| list.push(names[0].to_owned()));
            is_determined &= !obstacle.is_some_and(|name| names.contains(&name));
        }
        if let Some(obstacle) = obstacle.filter(|_| !attributes.undetermined.is_empty()) {
            attributes.undetermined.insert(0, obstacle.to_owned());
        }

        if let Some(mut written) = self.names_written(self.steps, Some(&required)) {
            for names in fields {
                if written.extract_if(.., |name| names.contains(&&**name)).count() == 0 {
                    attributes.omitted.push(names[0].to_owned());
                }
            }
            attributes.write_only = written;
        }
        attributes
    }

    /// The struct names one missing field at a time, in order. So a field that accepts no sample
    /// hides those after it, and is returned too.
    fn required_fields(&self) -> (Vec<&'static str>, Option<&'static str>) {
        let mut required = Vec::new();
        loop {
            match self.lacks(&required) {
                Some(None) => return (required, None),
                Some(Some(field)) if !required.contains(&field) => required.push(field),
                _ => {
                    let obstacle = required.last().copied();
                    return (required, obstacle);
                }
            }
        }
    }

    /// What the struct lacks if it is given just these fields. `None` if it refuses them.
    fn lacks(&self, fields: &[&'static str]) -> Option<Option<&'static str>> {
        match self.subject.ask(self.path, Question::Fields(fields), self.search) {
            Some(Answer::Lacks(field)) => Some(field),
            _ => None,
        }
    }

    fn number_of(&self, name: &'static str) -> Option<u64> {
        match self.subject.ask(self.path, Question::Member(&[name]), self.search) {
            Some(Answer::Member(number)) => number,
            _ => None,
        }
    }

    /// The names that this struct or enum writes, in a value that is built along `steps`.
    fn names_written(
        &self,
        steps: &[Step],
        fields: Option<&[&'static str]>,
    ) -> Option<Vec<String>> {
        let path = steps.iter().map(|step| match *step {
            Step::Some => 0,
            Step::Element(at) | Step::Entry(at) | Step::Member(at, _) => at,
        });
        let payload = self.subject.write(&Vec::from_iter(path), fields, self.search)?;
        let value =
            self.steps.iter().try_fold(Value::first(&payload), |value, step| match *step {
                Step::Some => Some(value.without_some()),
                Step::Element(at) => value.elements().nth(at),
                Step::Entry(at) => value.entries().next().map(|(key, value)| [key, value][at]),
                Step::Member(_, names) => {
                    value.fields().find(|(name, _)| names.contains(name)).map(|(_, inner)| inner)
                }
            })?;
        let names = value.fields().map(|(name, _)| name).chain(value.text());
        (fields.is_none() || value.is_struct()).then(|| names.map(str::to_owned).collect())
    }
}

/// `written` gives the name under which the member at some position is written.
fn aliases(members: &[Names], written: impl Fn(usize, Names) -> Option<String>) -> Attributes {
    let mut attributes = Attributes::default();
    for (at, &names) in members.iter().enumerate().filter(|(_, names)| names.len() > 1) {
        attributes.aliases.push(names.iter().map(|&name| name.to_owned()).collect());
        attributes.written.extend(written(at, names));
    }
    attributes
}
