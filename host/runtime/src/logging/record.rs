//! A log record, and where it came from.

use std::fmt::{self, Display};
use std::time::SystemTime;

use log::Level;
use plugyard_common::text::escape_json;
use plugyard_protocol::record::{Field, Fields, Record};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// A log record of a feature or of the host. It displays as its spans, its message and its fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogRecord {
    pub(super) feature: String,
    pub(super) environment: Option<String>,
    pub(super) record: Record,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    level: String,
    feature: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    environment: Option<&'a str>,
    message: &'a str,
    #[serde(flatten)]
    fields: Map<String, Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    spans: Vec<Map<String, Value>>,
}

impl LogRecord {
    /// How severe it is.
    pub fn level(&self) -> Level {
        Level::iter().nth(self.record.level.saturating_sub(1)).unwrap_or(Level::Trace)
    }

    /// The id of its feature, or `plugyard` for the host itself.
    pub fn feature(&self) -> &str {
        &self.feature
    }

    /// The address of its environment, if the host has started that.
    pub fn environment(&self) -> Option<&str> {
        self.environment.as_deref()
    }

    /// One line of JSON, with the present time.
    pub fn to_json(&self) -> String {
        let Record { message, fields, spans, .. } = &self.record;
        let span = |(name, fields): &(String, Fields)| {
            let mut span = object(fields, &["name"]);
            span.insert("name".to_owned(), name.as_str().into());
            span
        };
        let line = Line {
            time: humantime::format_rfc3339_micros(SystemTime::now().max(SystemTime::UNIX_EPOCH))
                .to_string(),
            level: self.level().as_str().to_lowercase(),
            feature: &self.feature,
            environment: self.environment(),
            message,
            fields: object(
                fields,
                &["time", "level", "feature", "environment", "message", "spans"],
            ),
            spans: spans.iter().map(span).collect(),
        };
        escape_json(&serde_json::to_string(&line).unwrap_or_default())
    }
}

impl Display for LogRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.record.fmt(f)
    }
}

/// A field with one of the `reserved` names gets another, so that it cannot pass for the host's.
fn object(fields: &Fields, reserved: &[&str]) -> Map<String, Value> {
    let entry = |(name, field): &(String, Field)| {
        let name =
            if reserved.contains(&&**name) { format!("fields.{name}") } else { name.clone() };
        let value = match field {
            Field::Bool(value) => (*value).into(),
            Field::Signed(value) => (*value).into(),
            Field::Unsigned(value) => (*value).into(),
            Field::Float(value) if value.is_finite() => (*value).into(),
            Field::Float(value) => value.to_string().into(),
            Field::Text(text) | Field::Formatted(text) => text.as_str().into(),
        };
        (name, value)
    };
    fields.iter().map(entry).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn no_field_can_pass_for_one_of_the_hosts_or_break_the_line() {
        let text = |name: &str, text: &str| (name.to_owned(), Field::Text(text.to_owned()));
        let fields = vec![text("level", "\n\u{9b}"), ("x".to_owned(), Field::Float(f64::NAN))];
        let spans = vec![("s".to_owned(), vec![text("name", "n")])];
        let record = Record { level: 2, fields, spans, ..Record::default() };
        let line = LogRecord { feature: "a".to_owned(), environment: None, record }.to_json();
        assert!(!line.contains(char::is_control));
        let mut line: Value = serde_json::from_str(&line).unwrap();
        humantime::parse_rfc3339(line["time"].take().as_str().unwrap()).unwrap();
        let expected = json!({
            "time": null, "level": "warn", "feature": "a", "message": "", "fields.level": "\n\u{9b}",
            "x": "NaN", "spans": [{"name": "s", "fields.name": "n"}],
        });
        assert_eq!(line, expected);
    }
}
