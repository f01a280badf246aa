//! Where the log records of a whole process go: to an output that takes them with their fields, or
//! else to the program's own logger.

mod filter;
mod record;

use std::cell::OnceCell;
use std::fmt::Display;
use std::sync::OnceLock;

pub use filter::LogFilter;
use log::{Level, LevelFilter, Log, Metadata};
use plugyard_protocol::record::Record;
pub use record::LogRecord;

type Sink = Box<dyn Fn(&LogRecord) + Send + Sync>;

static OUTPUT: OnceLock<(LogFilter, Sink)> = OnceLock::new();
static OBSERVER: OnceLock<Sink> = OnceLock::new();

thread_local! {
    static ENVIRONMENT: OnceCell<String> = const { OnceCell::new() };
}

/// Sets the process's logger, so that the host's own records reach the output. Returns whether there was none.
pub fn set_logger() -> bool {
    log::set_logger(&HostLogger).is_ok()
}

/// Gives `output` each record that `filter` lets through. Only the first call counts.
pub fn set_output(filter: LogFilter, output: impl Fn(&LogRecord) + Send + Sync + 'static) {
    log::set_max_level(OUTPUT.get_or_init(|| (filter, Box::new(output))).0.max());
}

/// Shows those records to `observer` too. Only the first call counts.
pub fn set_observer(observer: impl Fn(&LogRecord) + Send + Sync + 'static) {
    OBSERVER.get_or_init(|| Box::new(observer));
}

/// Tags the records of this thread with an environment.
pub fn enter_environment(address: &str) {
    ENVIRONMENT.with(|tag| drop(tag.set(address.to_owned())));
}

/// The tag of this thread.
pub fn environment() -> Option<String> {
    ENVIRONMENT.try_with(|tag| tag.get().cloned()).ok()?
}

/// The most verbose level at which any record of this feature is shown.
pub fn max_level_of(feature: &str) -> LevelFilter {
    OUTPUT.get().map_or(log::max_level(), |(filter, _)| filter.max_of(feature))
}

/// A record of this thread.
pub fn record_of(feature: &str, record: Record) -> LogRecord {
    LogRecord { feature: feature.to_owned(), environment: environment(), record }
}

/// A record of another process, as one of this thread.
pub fn adopt(LogRecord { feature, record, .. }: LogRecord) -> LogRecord {
    record_of(&feature, record)
}

/// A record of this thread that is only text.
pub fn text_record(feature: &str, level: Level, message: impl Display) -> LogRecord {
    let (level, message) = (level as usize, message.to_string());
    record_of(feature, Record { level, message, ..Record::default() })
}

/// Sends a record on its way.
pub fn publish(record: &LogRecord) {
    let (level, feature, module) = (record.level(), record.feature(), &*record.record.target);
    let is_shown = match OUTPUT.get() {
        Some((filter, output)) => {
            (level <= filter.level_of(feature, module)).then(|| output(record))
        }
        None => log::log_enabled!(target: feature, level).then(|| {
            let mut builder = log::Record::builder();
            builder.level(level).target(feature).module_path(Some(module));
            log::logger().log(&builder.args(format_args!("{record}")).build());
        }),
    };
    is_shown.and(OBSERVER.get()).inspect(|observer| observer(record));
}

struct HostLogger;

impl Log for HostLogger {
    /// Leaves out what the host's own dependencies log. The host's records have a feature's id or
    /// `plugyard` as their target, and no id has a colon in it.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let target = metadata.target();
        let is_wanted =
            |(filter, _): &(LogFilter, Sink)| metadata.level() <= filter.level_of(target, "");
        !target.contains("::") && target != "async_nats" && OUTPUT.get().is_some_and(is_wanted)
    }

    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata()) {
            publish(&text_record(record.target(), record.level(), record.args()));
        }
    }

    fn flush(&self) {}
}
