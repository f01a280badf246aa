//! Prints log records and the boot trace to standard error.

use std::cell::OnceCell;

use log::{LevelFilter, Log, Metadata, Record};

use super::args::{Level, Trace};
use super::output::{self, BAD, DOUBTFUL, FAINT, GOOD, STRONG, block, plain};
use crate::fleet::report_log;
use crate::runtime::Action;

thread_local! {
    static ENVIRONMENT: OnceCell<String> = const { OnceCell::new() };
}

/// Adds the environment to the tag of each record of this thread.
pub(super) fn tag_this_thread(environment: &str) {
    ENVIRONMENT.with(|tag| drop(tag.set(environment.to_owned())));
}

pub(super) fn install(level: Option<Level>) {
    let level = level.unwrap_or(Level::Info);
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(LevelFilter::iter().nth(level as usize).unwrap_or(LevelFilter::Trace));
    }
}

struct Logger;

impl Log for Logger {
    /// Leaves out what the host's own dependencies log. A plugin's records have its id as their
    /// target, and no id has a colon in it.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let target = metadata.target();
        metadata.level() <= log::max_level() && !target.contains("::") && target != "async_nats"
    }

    fn log(&self, record: &Record<'_>) {
        if self.enabled(record.metadata()) {
            let environment = ENVIRONMENT.try_with(|tag| tag.get().cloned()).ok().flatten();
            report_log(environment.as_deref(), record);
            let environment = environment.map(|address| format!("@{address}"));
            let (level, tag) =
                (record.level(), plain(record.target()) + &environment.unwrap_or_default());
            let style = match level {
                log::Level::Error => BAD,
                log::Level::Warn => DOUBTFUL,
                log::Level::Info => GOOD,
                log::Level::Debug | log::Level::Trace => FAINT,
            };
            output::err(format_args!(
                "{style}{level:>5}{style:#} {STRONG}{tag}{STRONG:#}: {}",
                block(record.args(), 8)
            ));
        }
    }

    fn flush(&self) {}
}

pub(super) fn print_trace(actions: &[Action], detail: Trace) {
    for Action { depth, name, priority, duration, has_failed, .. } in actions {
        let mut line =
            format!("{FAINT}TRACE{FAINT:#} {:indent$}{}", "", plain(name), indent = 2 * depth);
        if detail == Trace::Full {
            let priority =
                priority.map(|priority| format!("priority {priority}, ")).unwrap_or_default();
            line += &format!(" {FAINT}[{priority}{duration:.1?}]{FAINT:#}");
        }
        if *has_failed {
            line += &format!(" {BAD}failed{BAD:#}");
        }
        output::err(line);
    }
}
