//! Where an application's output goes, apart from its log records.

use log::LevelFilter;
use plugyard_runtime::TraceEntry;

use super::options::TraceDetail;

/// Shows what an application has to say. Each method does nothing by default.
pub trait Console: Sync {
    /// The level for log records is known. This is the time to set a logger, if there is none.
    fn start_log(&self, _level: LevelFilter) {}

    /// This thread is about to run the environment at this address, which the host has started.
    fn enter_environment(&self, _address: &str) {}

    /// A boot or a reload is over, and a trace of it was asked for.
    fn trace(&self, _entries: &[TraceEntry], _detail: TraceDetail) {}

    /// Cargo or the compiler has printed this, perhaps with colours.
    fn compiler_output(&self, _text: &str) {}

    /// Something is amiss that stops nothing, and that no log level should hide.
    fn warning(&self, _text: &str) {}
}

/// A [`Console`] that shows nothing.
#[derive(Clone, Copy, Debug)]
pub struct Quiet;

impl Console for Quiet {}
