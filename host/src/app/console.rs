//! Where an application's output goes.

use plugyard_runtime::TraceEntry;
use plugyard_runtime::logging::{self, LogFilter, LogRecord};

use super::options::TraceDetail;

/// Shows what an application has to say. Each method does nothing by default.
pub trait Console: Sync {
    /// The host or a feature has logged this. If the program has set a logger, that gets it instead.
    fn log(&self, _record: &LogRecord) {}

    /// A boot or a reload is over, and a trace of it was asked for.
    fn trace(&self, _entries: &[TraceEntry], _detail: TraceDetail) {}

    /// Cargo or the compiler has printed this, perhaps with colours.
    fn compiler_output(&self, _text: &str) {}

    /// Shows a problem that stops nothing, and that no log level should hide.
    fn warning(&self, _text: &str) {}
}

/// A [`Console`] that shows nothing.
#[derive(Clone, Copy, Debug)]
pub struct Quiet;

impl Console for Quiet {}

/// Sends log records to `console` from now on, unless the process has a logger.
pub(super) fn start_log(console: &'static dyn Console, filter: LogFilter) {
    if logging::set_logger() {
        logging::set_output(filter, |record| console.log(record));
    }
}
