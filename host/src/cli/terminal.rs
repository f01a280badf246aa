//! Prints log records, the boot trace and the compiler's output to standard error.

use plugyard::app::{Console, LogRecord, TraceDetail, TraceEntry};

use super::output::{self, BAD, DOUBTFUL, FAINT, GOOD, STRONG, block, plain};

pub(super) struct Terminal;

impl Console for Terminal {
    fn log(&self, record: &LogRecord) {
        let environment = record.environment().map(|address| format!("@{address}"));
        let (level, tag) =
            (record.level(), plain(record.feature()) + &environment.unwrap_or_default());
        let style = match level {
            log::Level::Error => BAD,
            log::Level::Warn => DOUBTFUL,
            log::Level::Info => GOOD,
            log::Level::Debug | log::Level::Trace => FAINT,
        };
        output::err(format_args!(
            "{style}{level:>5}{style:#} {STRONG}{tag}{STRONG:#}: {}",
            block(record, 8)
        ));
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
