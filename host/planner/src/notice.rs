//! The lines that the planner asks the driver to log.

use std::fmt::{self, Display};
use std::rc::Rc;
use std::time::Duration;

use plugyard_common::catalog::PluginFile;

use crate::input::Failure;

/// A line for the log.
#[derive(Debug)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum Notice {
    Started(Rc<PluginFile>),
    Stopped(Rc<PluginFile>),
    Moved(Rc<PluginFile>),
    Swapped { file: Rc<PluginFile>, is_new: bool, generation: u64, times: SwapTimes },
    NoLongerListens { id: String, contract: String },
    NotRestored(Failure),
    Warning(String),
}

/// How long the compiler took, if it was involved, and how long the swap did.
#[derive(Debug)]
pub struct SwapTimes(pub(crate) Option<Duration>, pub(crate) Duration);

impl Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Started(file) => write!(f, "started {file}"),
            Self::Stopped(file) => write!(f, "stopped {file}"),
            Self::Moved(file) => {
                write!(
                    f,
                    "{file} has moved and keeps running; renaming a file does not disable its plugin"
                )
            }
            Self::Swapped { file, is_new, generation, times: SwapTimes(build, swap) } => {
                let verb = if *is_new { "started" } else { "reloaded" };
                let built = build.map(|time| format!("built in {time:.1?}, ")).unwrap_or_default();
                write!(f, "{verb} {file}: generation {generation}, {built}swapped in {swap:.1?}")
            }
            Self::NoLongerListens { id, contract } => {
                write!(f, "{id} no longer lists `listens({contract})`")
            }
            Self::NotRestored(Failure { id, error, .. }) => {
                write!(f, "the old build of {id} cannot be restored either: {error}")
            }
            Self::Warning(text) => f.write_str(text),
        }
    }
}
