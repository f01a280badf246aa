//! Any payload as JSON.

use std::fmt;

use plugyard_protocol::RAW_JSON;
use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Number, Value};

/// Any value as JSON. Unlike a plain `Value` it takes everything: bytes become a list, and keys and numbers that JSON
/// has no room for become text.
#[derive(Debug)]
pub struct Json(pub Value);

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue).map(Self)
    }
}

struct AnyValue;

macro_rules! visits {
    ($($method:ident($($value:ident: $type:ty)?) => $json:expr,)*) => {$(
        fn $method<E>(self $(, $value: $type)?) -> Result<Value, E> {
            Ok($json)
        }
    )*};
}

pub(super) fn number_or_text(number: Option<Number>, exact: impl ToString) -> Value {
    number.map_or_else(|| exact.to_string().into(), Value::Number)
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    visits! {
        visit_unit() => Value::Null,
        visit_none() => Value::Null,
        visit_bool(value: bool) => value.into(),
        visit_u64(value: u64) => value.into(),
        visit_i64(value: i64) => value.into(),
        visit_u128(value: u128) => number_or_text(Number::from_u128(value), value),
        visit_i128(value: i128) => number_or_text(Number::from_i128(value), value),
        visit_f32(value: f32) => number_or_text(value.to_string().parse().ok(), value),
        visit_f64(value: f64) => number_or_text(Number::from_f64(value), value),
        visit_str(value: &str) => value.into(),
        visit_bytes(value: &[u8]) => value.into(),
    }

    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<Value, D::Error> {
        inner.deserialize_any(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Value, A::Error> {
        let mut list = Vec::new();
        while let Some(Json(element)) = elements.next_element()? {
            list.push(element);
        }
        Ok(list.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut map = Map::new();
        while let Some((Json(key), Json(value))) = entries.next_entry()? {
            map.insert(if let Value::String(key) = key { key } else { key.to_string() }, value);
        }
        let raw = map.get(RAW_JSON).and_then(Value::as_str).filter(|_| map.len() == 1);
        Ok(raw.and_then(|text| serde_json::from_str(text).ok()).unwrap_or(map.into()))
    }
}
