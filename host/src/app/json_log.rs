//! `--log-format json`: each line on standard error is one object.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::sync::{Mutex, Once, OnceLock};

use log::Level;
use plugyard_common::sync::lock;
use plugyard_common::text::escape_json;
use plugyard_loader::platform::stderr;
use plugyard_protocol::record::{Field, Record};
use plugyard_runtime::TraceEntry;
use plugyard_runtime::logging::{LogRecord, record_of, text_record};
use serde_json::Value;

use super::console::Console;
use super::options::TraceDetail;

static STARTED: Once = Once::new();

/// What standard error was before it was captured.
static OUTPUT: OnceLock<Mutex<File>> = OnceLock::new();

pub(super) struct JsonLog;

impl JsonLog {
    /// Also turns into records whatever plugins, child processes and crashes write to standard error.
    pub(super) fn start() {
        STARTED.call_once(|| match stderr::capture(on_line) {
            Ok(original) => _ = OUTPUT.set(original.into()),
            Err(error) => Self.warning(&format!("standard error cannot be captured: {error}")),
        });
    }
}

/// Logs why an [`Application`](super::Application) has failed, if its log is JSON. Returns whether it is.
pub fn log_failure(error: &dyn Display) -> bool {
    if STARTED.is_completed() {
        stderr::flush();
        JsonLog.log(&text_record("plugyard", Level::Error, error));
    }
    STARTED.is_completed()
}

impl Console for JsonLog {
    fn log(&self, record: &LogRecord) {
        write_line(record.to_json());
    }

    fn trace(&self, entries: &[TraceEntry], _: TraceDetail) {
        for TraceEntry { depth, name, priority, duration, has_failed, .. } in entries {
            let priority = priority.map(|own| ("priority", Field::Signed(own.into())));
            let fields = [
                ("depth", Field::Unsigned(*depth as u64)),
                ("seconds", Field::Float(duration.as_secs_f64())),
                ("failed", Field::Bool(*has_failed)),
            ];
            log_with(Level::Trace, name, fields.into_iter().chain(priority));
        }
    }

    fn compiler_output(&self, text: &str) {
        let text = anstream::adapter::strip_str(text).to_string();
        log_with(Level::Info, &text, [("source", Field::Text("cargo".to_owned()))]);
    }

    fn warning(&self, text: &str) {
        log_with(Level::Warn, text, []);
    }
}

fn log_with(level: Level, message: &str, fields: impl IntoIterator<Item = (&'static str, Field)>) {
    let fields = fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
    let (level, message) = (level as usize, message.to_owned());
    JsonLog.log(&record_of("plugyard", Record { level, message, fields, ..Record::default() }));
}

/// A forked environment has written its records as JSON already.
fn on_line(line: &str) {
    let is_record =
        |own: Value| ["time", "level", "feature", "message"].iter().all(|key| own[key].is_string());
    if !line.contains(['\t', '\r']) && serde_json::from_str(line).is_ok_and(is_record) {
        write_line(escape_json(line));
    } else {
        log_with(Level::Warn, line, [("source", Field::Text("stderr".to_owned()))]);
    }
}

fn write_line(line: String) {
    let line = line + "\n";
    // There is nowhere left to tell of a failure.
    drop(match OUTPUT.get() {
        Some(original) => lock(original).write_all(line.as_bytes()),
        None if STARTED.is_completed() => io::stderr().write_all(line.as_bytes()),
        // This is a child, whose host reads the pipe. Somebody may have left a line unfinished there.
        None => io::stderr().write_all(format!("\n{line}").as_bytes()),
    });
}
