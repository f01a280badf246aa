//! Sends a library's log records and panic reports to the host.
//!
//! A library has its own copy of `std`, `log` and `tracing`, so this touches neither the host's nor
//! those of other plugins.

mod logger;
mod subscriber;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt::Display;
use std::panic::{self, PanicHookInfo};
use std::sync::OnceLock;

use log::LevelFilter;
use plugyard_abi::{Buffer, SharedPort};

use super::{decode, host_link};
use plugyard_protocol::messages::Diagnostic;
use plugyard_protocol::record::Record;

/// A message, or the text of a field, is cut off here, in bytes.
const MAX_MESSAGE: usize = 64 << 10;

static PORT: OnceLock<&'static SharedPort> = OnceLock::new();

/// There can be one global subscriber, so a library that `sets_subscriber` is left to do that.
pub(super) fn attach(port: &'static SharedPort, sets_subscriber: bool) {
    if PORT.set(port).is_err() {
        return;
    }
    panic::set_hook(Box::new(report_panic));
    if log::set_logger(&logger::Logger).is_ok() {
        let level = send(&Diagnostic::Level).and_then(|reply| decode::<usize>(&reply).ok());
        let level = level.and_then(|level| LevelFilter::iter().nth(level));
        log::set_max_level(level.unwrap_or(LevelFilter::Info));
        if !sets_subscriber {
            subscriber::install();
        }
    }
}

fn send(diagnostic: &Diagnostic<'_>) -> Option<Buffer> {
    host_link::send(PORT.get()?, diagnostic, None).ok()
}

fn report_panic(info: &PanicHookInfo<'_>) {
    if plugyard_protocol::is_probing() {
        return;
    }
    let mut report = String::from("panicked");
    if let Some(location) = info.location() {
        plugyard_abi::note_panic_location(location);
        report = format!("{report} at {location}");
    }
    if let Some(message) = info.payload_as_str() {
        report = format!("{report}: {}", cut(message));
    }
    let backtrace = Backtrace::capture();
    let backtrace =
        (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string());
    send(&Diagnostic::Panic { report: &report, backtrace: backtrace.as_deref() });
}

fn cut(message: &str) -> &str {
    &message[..message.floor_char_boundary(MAX_MESSAGE)]
}

/// Sends a record, in the form that a host of the first release reads if it has to.
fn send_record(record: Record) {
    let is_plain = record.fields.is_empty() && record.spans.is_empty();
    if is_plain || send(&Diagnostic::Record(record.clone())).is_none() {
        let Record { level, ref target, .. } = record;
        send(&Diagnostic::Log { level, target, message: cut(&record.to_string()) });
    }
}

/// What `text` displays as, up to the limit.
fn limited(text: impl Display) -> String {
    let mut text = text.to_string();
    text.truncate(cut(&text).len());
    text
}
