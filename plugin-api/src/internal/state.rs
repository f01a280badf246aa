//! Carries a feature's state from one build to the next.

use std::fmt::Display;

use plugyard_abi::Buffer;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Decoder, Encoder, MAX_STATE, WireError};
use crate::{Error, ErrorKind};

/// What `keep_state` can keep.
#[diagnostic::on_unimplemented(
    message = "`keep_state` cannot save `{Self}`",
    label = "needs `Serialize` and `Deserialize`",
    note = "derive them, or keep just one field that has them: `keep_state = field`",
    note = "for an `Arc` or an `Rc`, turn on serde's feature `rc`"
)]
pub trait KeptState: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned> KeptState for T {}

/// Writes `state`.
pub fn save(state: &impl KeptState, output: &mut Encoder<'_, '_>) -> Result<(), Error> {
    Ok(output.put(state)?)
}

/// Replaces `state`, which setup has just made, with what was saved.
pub fn restore<S: KeptState>(state: &mut S, saved: &[u8]) -> Result<(), Error> {
    let Read { value, dropped, added } =
        read_over(state, saved).map_err(|error| match error.missing_field() {
            Some(_) => refusal(error, "mark the new field `#[serde(default)]`"),
            None => refusal(error, "add `migrate = function` to `#[plugin]`"),
        })?;
    if let Some(field) = dropped {
        if let Some(added) = added {
            return Err(refusal(
                format_args!("`{field}` is gone and `{added}` is new, as if it were renamed"),
                &format!(
                    "mark `{added}` with `#[serde(alias = \"{field}\")]` if it was, and `#[serde(default)]` if not"
                ),
            ));
        }
        log::warn!("this build has no field `{field}` in its state, so its saved value is dropped");
    }
    *state = value;
    Ok(())
}

/// As [`restore`], but through `migrate` when the saved state fits its type and not the new one.
pub fn restore_or_migrate<S: KeptState, Old: DeserializeOwned>(
    state: &mut S,
    saved: &[u8],
    migrate: impl FnOnce(Old) -> S,
) -> Result<(), Error> {
    let direct = read_over(state, saved);
    if let Ok(Read { value, dropped: None, .. }) = direct {
        *state = value;
        return Ok(());
    }
    match read::<Old>(saved) {
        Ok(old) if old.dropped.is_none() || direct.is_err() => {
            *state = migrate(old.value);
            Ok(())
        }
        _ => restore(state, saved),
    }
}

struct Read<T> {
    value: T,
    /// A saved field that the type has no place for.
    dropped: Option<String>,
    /// A field of the type that was not saved.
    added: Option<&'static str>,
}

fn read<T: DeserializeOwned>(saved: &[u8]) -> Result<Read<T>, WireError> {
    let mut decoder = Decoder::new(saved);
    let value = decoder.take()?;
    Ok(Read { value, dropped: decoder.ignored_field().map(str::to_owned), added: None })
}

/// Reads `saved`. Each field that serde reports missing is taken from `fresh`.
fn read_over<S: KeptState>(fresh: &S, saved: &[u8]) -> Result<Read<S>, WireError> {
    let mut outcome = read(saved);
    let mut completed: Option<Buffer> = None;
    while let Err(error) = &outcome
        && let Some(field) = error.missing_field()
    {
        let fresh = encoded(|output| output.put(fresh))?;
        let saved = completed.as_deref().unwrap_or(saved);
        let Some(more) = with_field(saved, &fresh, &error.path(), field) else { break };
        outcome = read(completed.insert(more)).map(|read| Read { added: Some(field), ..read });
    }
    outcome
}

/// `saved`, with `field` of the struct at `path` copied over from `fresh`.
fn with_field(saved: &[u8], fresh: &[u8], path: &[&str], field: &str) -> Option<Buffer> {
    let mut fields = Decoder::new(saved).take_fields()?;
    let name = *path.first().unwrap_or(&field);
    let (_, fresh) = Decoder::new(fresh).take_fields()?.into_iter().find(|own| own.0 == name)?;
    let inner;
    match (path, fields.iter_mut().find(|own| own.0 == name)) {
        ([], None) => fields.push((field, fresh)),
        ([_, rest @ ..], Some((_, saved))) => {
            inner = with_field(saved, fresh, rest, field)?;
            *saved = &inner;
        }
        _ => return None,
    }
    encoded(|output| output.put_fields(&fields)).ok()
}

fn encoded(
    write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), WireError>,
) -> Result<Buffer, WireError> {
    let mut buffer = Buffer::default();
    buffer.fill(MAX_STATE, |sink| write(&mut Encoder::new(sink)))?;
    Ok(buffer)
}

fn refusal(problem: impl Display, remedy: &str) -> Error {
    let message = format!("the saved state does not fit this build: {problem}\nhelp: {remedy}");
    Error::new(ErrorKind::Failed, message)
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;
    use crate::wire::encode;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Old<T> {
        count: u32,
        inner: T,
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct New<T> {
        count: u64,
        inner: T,
        added: u8,
    }

    #[test]
    fn a_new_field_takes_the_value_that_setup_gave_it_at_any_depth() {
        let saved = encode(&Old { count: 1, inner: Old { count: 2, inner: () } }).unwrap();
        let mut state = New { count: 0, added: 7, inner: New { count: 0, added: 8, inner: () } };
        restore(&mut state, &saved).unwrap();
        assert_eq!(state, New { count: 1, added: 7, inner: New { count: 2, added: 8, inner: () } });
    }

    #[test]
    fn a_new_field_inside_a_collection_has_no_known_default() {
        let saved = encode(&vec![Old { count: 1, inner: () }]).unwrap();
        let error = restore(&mut Vec::<New<()>>::new(), &saved).unwrap_err().to_string();
        assert!(error.contains("missing field `added`") && error.contains("#[serde(default)]"));
    }

    #[test]
    fn a_migration_runs_only_when_the_state_does_not_fit() {
        let migrate = |old: Old<u8>| Old { count: old.count, inner: format!("was {}", old.inner) };
        let mut state = Old { count: 0, inner: String::new() };
        restore_or_migrate(&mut state, &encode(&Old { count: 1, inner: 5u8 }).unwrap(), migrate)
            .unwrap();
        assert_eq!(state.inner, "was 5");
        restore_or_migrate(&mut state, &encode(&Old { count: 2, inner: "new" }).unwrap(), migrate)
            .unwrap();
        assert_eq!(state, Old { count: 2, inner: "new".into() });
    }

    #[test]
    fn a_renamed_field_goes_through_the_migration_or_is_refused() {
        #[derive(Serialize, Deserialize)]
        struct Renamed {
            total: u32,
        }
        let mut state = Renamed { total: 0 };
        let saved = encode(&Old { count: 9, inner: () }).unwrap();
        restore_or_migrate(&mut state, &saved, |old: Old<()>| Renamed { total: old.count })
            .unwrap();
        assert_eq!(state.total, 9);
        assert!(
            restore(&mut state, &saved).unwrap_err().to_string().contains(r#"alias = "count""#)
        );
    }
}
