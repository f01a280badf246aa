//! Carries a feature's state from one build to the next.

mod dropped;

use std::fmt::Display;

use plugyard_abi::Buffer;
use plugyard_protocol::compat::Type;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Encoder, MAX_STATE, PayloadError, Shape, Signature, Value, decode};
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

/// The type of what `kept` leads to.
pub fn describe<F, S: KeptState>(_kept: fn(&F) -> &S) -> Signature {
    Signature::of::<S>()
}

/// The type that `migrate` takes.
pub fn describe_migration<F, S, Old: DeserializeOwned>(
    _kept: fn(&F) -> &S,
    _migrate: impl FnOnce(Old) -> S,
) -> Signature {
    Signature::for_reading::<Old>()
}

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
    if let Some((gone, added)) = dropped.first().zip(added) {
        let name = gone.rsplit('.').next().unwrap_or(gone);
        return Err(refusal(
            format_args!("{} gone and `{added}` is new, as after a rename", subject(&dropped)),
            &format!(
                "mark `{added}` with `#[serde(alias = \"{name}\")]` if it was renamed, and `#[serde(default)]` if not"
            ),
        ));
    }
    warn_of(&dropped, "this build");
    *state = value;
    Ok(())
}

/// As [`restore`], but through `migrate` when the saved state fits its type and not the new one.
pub fn restore_or_migrate<S: KeptState, Old: DeserializeOwned>(
    state: &mut S,
    saved: &[u8],
    migrate: impl FnOnce(Old) -> S,
) -> Result<(), Error> {
    let direct_loss = match read_over(state, saved) {
        Ok(Read { value, dropped, .. }) if dropped.is_empty() => {
            *state = value;
            return Ok(());
        }
        direct => direct.ok().map(|read| read.dropped),
    };
    if let Ok(old) = decode::<Old>(saved) {
        let dropped = dropped_by::<Old>(saved, || None);
        let loses_less = |direct: Vec<String>| {
            dropped.len() < direct.len() && dropped.iter().all(|path| direct.contains(path))
        };
        if direct_loss.is_none_or(loses_less) {
            warn_of(&dropped, "the migration");
            *state = migrate(old);
            return Ok(());
        }
    }
    restore(state, saved)
}

/// Warns that a restored feature may hold old settings. `fresh` is what it would have saved after setup.
pub(crate) fn warn_of_old_settings(fresh: &[u8], saved: &[u8]) {
    let (fresh, saved) = (Value::first(fresh), Value::first(saved));
    let differs = |(name, new): &(&str, Value<'_>)| {
        saved.fields().any(|(known, old)| known == *name && old != *new)
    };
    let fields: Vec<_> = fresh.fields().filter(differs).map(|(name, _)| name).collect();
    let what = if fields.is_empty() { "the feature".to_owned() } else { quoted(&fields) };
    if fresh != saved {
        log::warn!(
            "the settings have changed, and `keep_state` has put the saved value of {what} over what setup made of them\n\
             help: if a setting is stored there, keep only the rest with `keep_state = field`"
        );
    }
}

fn warn_of(dropped: &[String], reader: &str) {
    if !dropped.is_empty() {
        log::warn!(
            "{reader} has no place for a part of the saved state, so {} dropped",
            subject(dropped)
        );
    }
}

/// "`a` is", or "`a`, `b` are".
fn subject(paths: &[String]) -> String {
    format!("{} {}", quoted(paths), if paths.len() == 1 { "is" } else { "are" })
}

fn quoted(names: &[impl Display]) -> String {
    names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

struct Read<T> {
    value: T,
    /// The saved values that the type has no place for.
    dropped: Vec<String>,
    /// A field of the type that was not saved.
    added: Option<&'static str>,
}

fn dropped_by<T: DeserializeOwned>(
    saved: &[u8],
    save_again: impl FnOnce() -> Option<Vec<u8>>,
) -> Vec<String> {
    dropped::find(saved, &Type::of_shape(&Shape::of::<T>()), save_again, |other| {
        decode::<T>(other).is_ok()
    })
}

/// Reads `saved`. Each field that serde reports missing is taken from `fresh`.
fn read_over<S: KeptState>(fresh: &S, saved: &[u8]) -> Result<Read<S>, PayloadError> {
    let (mut completed, mut added) = (None::<Buffer>, None);
    loop {
        let saved = completed.as_deref().unwrap_or(saved);
        let error = match decode::<S>(saved) {
            Ok(value) => {
                let save_again = || Some(encoded(|output| output.put(&value)).ok()?.to_vec());
                return Ok(Read { dropped: dropped_by::<S>(saved, save_again), value, added });
            }
            Err(error) => error,
        };
        let Some(field) = error.missing_field() else { return Err(error) };
        let fresh = encoded(|output| output.put(fresh))?;
        let more = with_field(Value::first(saved), Value::first(&fresh), &error.path(), field);
        (completed, added) = (Some(more.ok_or(error)?), Some(field));
    }
}

/// `saved`, with `field` of the struct at `path` copied over from `fresh`.
fn with_field(saved: Value<'_>, fresh: Value<'_>, path: &[&str], field: &str) -> Option<Buffer> {
    let mut fields: Vec<_> = saved.is_struct().then(|| saved.fields().collect())?;
    let name = *path.first().unwrap_or(&field);
    let (_, fresh) = fresh.fields().find(|own| own.0 == name).filter(|_| fresh.is_struct())?;
    let inner;
    match (path, fields.iter_mut().find(|own| own.0 == name)) {
        ([], None) => fields.push((field, fresh)),
        ([_, rest @ ..], Some((_, saved))) => {
            inner = with_field(*saved, fresh, rest, field)?;
            *saved = Value(&inner);
        }
        _ => return None,
    }
    encoded(|output| output.put_fields(&fields)).ok()
}

fn encoded(
    write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
) -> Result<Buffer, PayloadError> {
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
    use std::collections::BTreeMap;

    use serde::Deserialize;
    use serde_json::json;

    use super::*;
    use plugyard_protocol::encode;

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

    fn dropped<S: KeptState>(fresh: S, saved: serde_json::Value) -> Vec<String> {
        read_over(&fresh, &encode(&saved).unwrap()).unwrap().dropped
    }

    #[test]
    fn every_saved_value_that_is_not_taken_is_named_however_it_is_nested() {
        #[derive(Default, Serialize, Deserialize)]
        #[serde(default)]
        struct Node {
            #[serde(alias = "label")]
            name: Option<String>,
            children: Vec<Node>,
            by_id: BTreeMap<String, (u8, Option<Box<Node>>)>,
            kinds: Vec<Kind>,
        }
        #[derive(Serialize, Deserialize)]
        enum Kind {
            Known {
                size: u8,
            },
            #[serde(other)]
            Other,
        }
        let saved = json!({
            "label": "taken", "login": "a", "token": "b",
            "children": [{"children": [{"deep": 1}, {"deep": 2}]}],
            "by_id": {"x": [1, {"inner": 1}]},
            "kinds": ["Gone", {"Known": {"size": 1, "colour": 2}}],
        });
        assert_eq!(
            dropped(Node::default(), saved),
            [
                "by_id.*.*.inner",
                "children.*.children.*.deep",
                "kinds.*.Gone",
                "kinds.*.Known.colour",
                "login",
                "token"
            ]
        );
    }

    #[test]
    fn so_is_one_inside_a_type_that_decides_by_the_data() {
        #[derive(Default, Serialize, Deserialize)]
        struct Flat {
            #[serde(flatten)]
            inner: Inner,
            shapes: Vec<Tagged>,
            free: serde_json::Value,
        }
        #[derive(Default, Serialize, Deserialize)]
        struct Inner {
            #[serde(alias = "token")]
            ticket: Option<String>,
        }
        #[derive(Serialize, Deserialize)]
        #[serde(tag = "kind")]
        enum Tagged {
            Dot {},
            Ring { size: u8 },
        }
        let saved = json!({
            "token": "taken", "login": {"user": "a"}, "free": {"any": {"thing": 1}},
            "shapes": [{"kind": "Dot", "size": 1}, {"kind": "Ring", "size": 2, "colour": 3}],
        });
        assert_eq!(dropped(Flat::default(), saved), ["login", "shapes.*.colour", "shapes.*.size"]);
    }

    #[test]
    fn an_alias_in_one_variant_drops_nothing_and_the_keys_of_a_large_map_count_as_one() {
        #[derive(Serialize, Deserialize)]
        #[serde(tag = "kind")]
        enum Entry {
            Renamed {
                #[serde(alias = "name")]
                title: String,
            },
            Same {
                name: String,
            },
        }
        let list = json!([{"kind": "Renamed", "name": "a"}, {"kind": "Same", "name": "b"}]);
        assert_eq!(dropped(Vec::<Entry>::new(), list), [""; 0]);
        let entry = json!({"kind": "Same", "name": "a", "token": 1});
        let map = (0..2_000).map(|key| (format!("k{key}"), entry.clone())).collect();
        assert_eq!(
            dropped(BTreeMap::<String, Entry>::new(), serde_json::Value::Object(map)),
            ["*.token"]
        );
    }

    #[test]
    fn a_migration_runs_if_it_loses_less() {
        #[derive(Serialize, Deserialize)]
        struct Renamed {
            #[serde(default)]
            visits: u32,
        }
        #[derive(Deserialize)]
        struct Count {
            count: u32,
        }
        let (mut state, saved) = (Renamed { visits: 0 }, encode(&Old { count: 9, inner: 1 }));
        restore_or_migrate(&mut state, &saved.unwrap(), |old: Count| Renamed { visits: old.count })
            .unwrap();
        assert_eq!(state.visits, 9);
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
