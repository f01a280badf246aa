//! Settings to JSON, and back.

use plugyard_protocol::{Setting, Table};
use serde_json::{Number, Value};

use super::from_payload::number_or_text;

/// A setting as JSON. What JSON has no room for becomes text.
pub fn from_setting(setting: &Setting) -> Value {
    match setting {
        Setting::Null => Value::Null,
        Setting::Bool(flag) => (*flag).into(),
        Setting::Integer(number) => number_or_text(Number::from_i128(*number), number),
        Setting::Float(bits) => {
            let number = f64::from_bits(*bits);
            number_or_text(Number::from_f64(number), number)
        }
        Setting::Text(text) | Setting::Datetime(text) => text.as_str().into(),
        Setting::List(elements) => elements.iter().map(from_setting).collect(),
        Setting::Table(table) => table.iter().map(|(key, own)| (key, from_setting(own))).collect(),
    }
}

/// JSON as a setting.
pub fn to_setting(value: &Value) -> Setting {
    match value {
        Value::Null => Setting::Null,
        Value::Bool(flag) => Setting::Bool(*flag),
        Value::Number(number) => number
            .as_i128()
            .map_or_else(|| Setting::float(number.as_f64().unwrap_or(f64::NAN)), Setting::Integer),
        Value::String(text) => Setting::Text(text.clone()),
        Value::Array(elements) => Setting::List(elements.iter().map(to_setting).collect()),
        Value::Object(entries) => {
            let mut table = Table::default();
            entries.iter().for_each(|(key, own)| *table.entry(key) = to_setting(own));
            Setting::Table(table)
        }
    }
}
