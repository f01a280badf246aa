//! Sends a library's log records and panic reports to the host.
//!
//! A library has its own copy of `std` and `log`, so this touches neither the host's nor those of
//! other plugins.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::panic::{self, PanicHookInfo};
use std::sync::OnceLock;

use log::{LevelFilter, Log, Metadata, Record};
use plugyard_abi::{Buffer, SharedPort};

use super::{decode, host_link};
use plugyard_protocol::messages::Diagnostic;

/// A record is cut off here, in bytes.
const MAX_MESSAGE: usize = 64 << 10;

static PORT: OnceLock<&'static SharedPort> = OnceLock::new();

pub(super) fn attach(port: &'static SharedPort) {
    if PORT.set(port).is_err() {
        return;
    }
    panic::set_hook(Box::new(report_panic));
    if log::set_logger(&Forward).is_ok() {
        let level = send(&Diagnostic::Level).and_then(|reply| decode::<usize>(&reply).ok());
        let level = level.and_then(|level| LevelFilter::iter().nth(level));
        log::set_max_level(level.unwrap_or(LevelFilter::Info));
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

struct Forward;

impl Log for Forward {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record<'_>) {
        let message = record.args().to_string();
        let (level, target) = (record.level() as usize, record.target());
        send(&Diagnostic::Log { level, target, message: cut(&message) });
    }

    fn flush(&self) {}
}
