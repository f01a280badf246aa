//! Adds to the settings what a type needs from its default, and picks a meaning for ambiguous values.

use std::cell::Cell;

use super::read::Log;
use super::value::Source;
use super::{Layers, Misfit, Path, Problem, Setting, Table};

/// How many wrong guesses at the meanings of values are made before the first error stands.
const MAX_GUESSES: usize = 1_000;

/// Reads settings into the config's type, and shows the result as settings again.
pub(super) type Attempt<'a> = &'a dyn Fn(&Setting, &mut Log) -> Result<Setting, Misfit>;

/// Settings that the type takes. `defaults` shows its default.
pub(super) fn complete(
    layers: &Layers,
    defaults: &Setting,
    attempt: Attempt<'_>,
) -> Result<Setting, Misfit> {
    let mut completer =
        Completer { layers, defaults, attempt, omitted: Vec::new(), guesses: Cell::new(0) };
    completer.list_omitted(&mut Path::new(), defaults, &layers.tree);
    let given = completer.make_acceptable(layers.tree.clone())?;
    let given = completer.restore_defaults(given)?;
    completer.check_nothing_is_hidden(&given)?;
    Ok(given)
}

struct Completer<'a> {
    layers: &'a Layers,
    defaults: &'a Setting,
    attempt: Attempt<'a>,
    /// The parts of the default that the layers leave out of a table that they set.
    omitted: Vec<(Path, &'a Setting)>,
    guesses: Cell<usize>,
}

impl<'a> Completer<'a> {
    fn try_reading(&self, given: &Setting) -> (Result<Setting, Misfit>, Log) {
        let mut log = Log::default();
        ((self.attempt)(given, &mut log), log)
    }

    /// Nothing of one variant is a default for another.
    fn list_omitted(&mut self, path: &mut Path, default: &'a Setting, given: &Setting) {
        let (Setting::Table(default), Setting::Table(given)) = (default, given) else { return };
        let mut is_other_variant = default.source == Source::Variant && !given.has_keys_of(default);
        for (key, value) in default.iter() {
            path.push(key.to_owned());
            let own = given.get(key);
            let is_tag = default.tags.iter().any(|tag| tag == key);
            is_other_variant |= is_tag && own.is_some_and(|own| own != value);
            if !is_other_variant || default.source == Source::Map && self.is_own_field(path, value)
            {
                match own {
                    Some(own) => self.list_omitted(path, value, own),
                    None => self.omitted.push((path.clone(), value)),
                }
            }
            path.pop();
        }
    }

    /// Whether a key that follows a flattened enum is a field of the struct, and not of the enum.
    fn is_own_field(&self, path: &Path, default: &Setting) -> bool {
        let (_, log) = self.try_reading(&self.layers.tree.clone().with(path, default.clone()));
        !log.buffered.iter().any(|buffered| path.starts_with(buffered))
    }

    /// Fixes one error after another.
    fn make_acceptable(&self, mut given: Setting) -> Result<Setting, Misfit> {
        loop {
            let (outcome, log) = self.try_reading(&given);
            let Err(error) = outcome else { return Ok(given) };
            let needed = self.needed_for(&error, &given, &log);
            let missing = matches!(error.problem, Problem::MissingKey(_));
            if !missing && let Some(outcome) = self.try_other_meanings(&given, &error) {
                return outcome;
            }
            if needed.is_empty() {
                return self
                    .with_all_defaults(&given, &error, &log)
                    .ok_or_else(|| locate(error, &given));
            }
            for (path, default) in needed {
                given = given.with(path, (*default).clone());
            }
        }
    }

    /// A flattened enum, or a check of one field against another, does not say what it lacks.
    fn with_all_defaults(&self, given: &Setting, error: &Misfit, log: &Log) -> Option<Setting> {
        let is_absent = |path: &Path| path.starts_with(&error.path) && given.get(path).is_none();
        let absent = self.omitted.iter().filter(|(path, _)| is_absent(path));
        let absent = absent.filter(|(path, _)| self.untagged_around(path, log).is_none());
        let full = absent.fold(given.clone(), |full, (path, own)| full.with(path, (*own).clone()));
        (matches!(error.problem, Problem::Other(_)) && self.try_reading(&full).0.is_ok())
            .then_some(full)
    }

    /// The omitted values whose absence may have caused `error`.
    fn needed_for(&self, error: &Misfit, given: &Setting, log: &Log) -> Vec<&(Path, &'a Setting)> {
        let is_needed = |path: &Path| {
            match &error.problem {
            Problem::MissingKey(key) => path.last() == Some(key),
            // An untagged enum does not say what it lacks.
            Problem::Other(_) => self.untagged_around(path, log).is_some_and(|(place, default)| {
                matches!(given.get(place), Some(Setting::Table(own)) if default.has_keys_of(own))
            }),
            _ => false,
        }
        };
        // Serde reports an error inside buffered data at the start of that data, and any other error at its
        // own place.
        let is_near = |path: &Path| {
            let holder = &path[..path.len() - 1];
            holder == error.path || path.starts_with(&error.path) && is_among(holder, &log.buffered)
        };
        let absent = self.omitted.iter().filter(|(path, _)| given.get(path).is_none());
        absent.filter(|(path, _)| is_near(path) && is_needed(path)).collect()
    }

    /// The table that holds `path`, and its default, if that may be an untagged enum.
    fn untagged_around<'p>(&self, path: &'p Path, log: &Log) -> Option<(&'p [String], &'a Table)> {
        let holder = &path[..path.len() - 1];
        let Setting::Table(default) = self.defaults.get(holder)? else { return None };
        let is_untagged = default.source == Source::Struct && default.tags.is_empty();
        (is_untagged && is_among(holder, &log.buffered)).then_some((holder, default))
    }

    /// `None` if no other meaning of a value gets past `error`.
    fn try_other_meanings(
        &self,
        given: &Setting,
        error: &Misfit,
    ) -> Option<Result<Setting, Misfit>> {
        let mut later_error = None;
        for (path, other) in &self.layers.alternatives {
            let Some(first) = given.get(path).filter(|first| *first != other) else { continue };
            let is_suspect = (path.starts_with(&error.path) || error.path.starts_with(path))
                && (!matches!(error.problem, Problem::Unexpected { .. })
                    || error.path.len() > path.len()
                    || is_about(error, first));
            if !is_suspect || self.guesses.get() >= MAX_GUESSES {
                continue;
            }
            match self.make_acceptable(given.clone().with(path, other.clone())) {
                Ok(given) => return Some(Ok(given)),
                Err(next) if next.path == *path || next == *error || is_about(&next, other) => {}
                Err(next) => later_error = Some(Err(next)),
            }
            self.guesses.set(self.guesses.get() + 1);
        }
        later_error
    }

    /// Puts back each omitted value for which serde has come up with another than the default's.
    fn restore_defaults(&self, mut given: Setting) -> Result<Setting, Misfit> {
        let (result, log) = self.try_reading(&given);
        let result = result?;
        let is_same_variant = |(place, default): (&[String], &Table)| matches!(result.get(place), Some(Setting::Table(own)) if own.has_keys_of(default) && default.has_keys_of(own));
        for (path, default) in &self.omitted {
            if is_among(path, &log.replaced)
                && given.get(path).is_none()
                && !result.get(path).is_some_and(|own| is_alike(own, default))
                && self.untagged_around(path, &log).is_none_or(is_same_variant)
            {
                // It is refused if the layers have set it under an alias.
                let more = given.clone().with(path, (*default).clone());
                given = if self.try_reading(&more).0.is_ok() { more } else { given };
            }
        }
        Ok(given)
    }

    /// Refuses text from the default that is shown the same whatever it is, as a password may be.
    fn check_nothing_is_hidden(&self, given: &Setting) -> Result<(), Misfit> {
        let mut hidden = None;
        for (path, default) in self.omitted.iter().filter(|(path, _)| given.get(path).is_some()) {
            default.walk(&mut path.clone(), &mut |path, value| {
                let Setting::Text(text) = value else { return };
                // An enum with `#[serde(other)]` would show any text as the same variant.
                if let Some((key, holder)) = path.split_last()
                    && let Some(Setting::Table(holder)) = self.defaults.get(holder)
                    && holder.variants.contains(key)
                {
                    return;
                }
                let altered = given.clone().with(path, Setting::Text(format!("x{text}")));
                if self.try_reading(&altered).0.is_ok_and(|shown| shown.get(path) == Some(value)) {
                    hidden.get_or_insert_with(|| path.to_vec());
                }
            });
        }
        hidden.map_or(Ok(()), |path| Err(Misfit { path, problem: Problem::HiddenDefault }))
    }
}

/// Whether `path` is one of `places`, or lies inside one.
fn is_among(path: &[String], places: &[Path]) -> bool {
    places.iter().any(|place| path.starts_with(place))
}

/// The order of a `HashMap`'s keys differs from one to the next.
fn is_alike(a: &Setting, b: &Setting) -> bool {
    let (Setting::Table(a), Setting::Table(b)) = (a, b) else { return a == b };
    a.has_keys_of(b) && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| is_alike(a, b)))
}

fn is_about(error: &Misfit, value: &Setting) -> bool {
    matches!(&error.problem, Problem::Unexpected { found, .. } if *found == value.unexpected().to_string())
}

/// Serde does not say where in a buffered table an error lies, but only one value may fit its words.
fn locate(mut error: Misfit, given: &Setting) -> Misfit {
    let mut suspects = Vec::new();
    if let Some(holder) = given.get(&error.path) {
        holder.walk(&mut error.path.clone(), &mut |path, value| {
            suspects.extend(is_about(&error, value).then(|| path.to_vec()));
        });
    }
    if let Ok([only]) = <[_; 1]>::try_from(suspects) {
        error.path = only;
    }
    error
}
