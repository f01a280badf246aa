//! Prints log records, the boot trace and the compiler's output to standard error.

use std::cell::OnceCell;

use log::{LevelFilter, Log, Metadata, Record};
use plugyard::app::{Console, TraceDetail, TraceEntry, report_log};

use super::output::{self, BAD, DOUBTFUL, FAINT, GOOD, STRONG, block, plain};

thread_local! {
    static ENVIRONMENT: OnceCell<String> = const { OnceCell::new() };
}

pub(super) struct Terminal;

impl Console for Terminal {
    fn start_log(&self, level: LevelFilter) {
        if log::set_logger(&Self).is_ok() {
            log::set_max_level(level);
        }
    }

    /// Adds the environment to the tag of each record of this thread.
    fn enter_environment(&self, address: &str) {
        ENVIRONMENT.with(|tag| drop(tag.set(address.to_owned())));
    }

    fn trace(&self, entries: &[TraceEntry], detail: TraceDetail) {
        print_trace(entries, detail);
    }

    fn compiler_output(&self, text: &str) {
        output::err(text);
    }

    fn warning(&self, text: &str) {
        output::warning(text);
    }
}

impl Log for Terminal {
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

fn print_trace(actions: &[TraceEntry], detail: TraceDetail) {
    for TraceEntry { depth, name, priority, duration, has_failed, .. } in actions {
        let mut line =
            format!("{FAINT}TRACE{FAINT:#} {:indent$}{}", "", plain(name), indent = 2 * depth);
        if detail == TraceDetail::Full {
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
