//! The library's logger.

use log::kv::{self, Key, Value, VisitSource};
use log::{Log, Metadata};
use plugyard_protocol::record::{Field, Fields, Record};

use super::{limited, send_record, subscriber};

pub(super) struct Logger;

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &log::Record<'_>) {
        let mut fields = Collector(Fields::new());
        // A source that fails has given all that it can.
        drop(record.key_values().visit(&mut fields));
        send_record(Record {
            level: record.level() as usize,
            target: record.target().to_owned(),
            message: limited(record.args()),
            fields: fields.0,
            spans: subscriber::current_spans(),
        });
    }

    fn flush(&self) {}
}

struct Collector(Fields);

impl VisitSource<'_> for Collector {
    fn visit_pair(&mut self, key: Key<'_>, value: Value<'_>) -> Result<(), kv::Error> {
        let field = (value.to_bool().map(Field::Bool))
            .or(value.to_u64().map(Field::Unsigned))
            .or(value.to_i64().map(Field::Signed))
            .or(value.to_f64().map(Field::Float))
            .or(value.to_borrowed_str().map(|text| Field::Text(limited(text))));
        self.0.push((key.to_string(), field.unwrap_or_else(|| Field::Formatted(limited(value)))));
        Ok(())
    }
}
