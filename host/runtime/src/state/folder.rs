//! The folder of an application's state, and who may use it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use plugyard_common::problem::as_path;
use plugyard_common::{AsProblem, Error, error};
use plugyard_loader::platform::Lock;
use plugyard_loader::platform::files::{lock_folder, sync_folder};
use serde::{Deserialize, Serialize};

use super::file::portable_name;

/// How often state is written, unless the operator says otherwise.
pub const DEFAULT_CHECKPOINT: Duration = Duration::from_secs(30);

/// Where an application keeps its features' state.
#[derive(Clone, Serialize, Deserialize)]
pub struct StateOptions {
    /// It has a folder for each environment.
    pub folder: PathBuf,
    /// The time from one checkpoint to the next.
    pub checkpoint: Duration,
}

/// Keeps others from a folder, until it is dropped.
pub struct StateClaim(File);

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum StateFolderError<'a> {
    #[error("another host keeps its state in {}\nhelp: stop that host, or give this one a folder of its own", folder.display())]
    StateInUse {
        #[serde(serialize_with = "as_path")]
        folder: &'a Path,
    },
    #[error("state cannot be kept in {}: {error}", folder.display())]
    UnusableStateFolder {
        #[serde(serialize_with = "as_path")]
        folder: &'a Path,
        error: String,
    },
}

impl AsProblem for StateFolderError<'_> {}

impl StateOptions {
    /// Makes the folder, and keeps other hosts from it. The first host of an application does this.
    pub fn claim(&self) -> Result<StateClaim, Error> {
        if self.checkpoint.is_zero() {
            return Err(error!(Failed, "the time between checkpoints must be more than 0 seconds"));
        }
        claim(&self.folder, Lock::ExclusiveIfFree)
    }

    /// The folder of one environment, once an earlier run of that has written its last.
    pub(super) fn claim_for(&self, address: &str) -> Result<(PathBuf, StateClaim), Error> {
        let folder =
            address.split('/').fold(self.folder.clone(), |own, part| own.join(portable_name(part)));
        claim(&folder, Lock::Exclusive).map(|claim| (folder, claim))
    }
}

fn claim(folder: &Path, lock: Lock) -> Result<StateClaim, Error> {
    let attempt = || {
        let missing = folder.ancestors().take_while(|own| !own.exists()).count();
        fs::create_dir_all(folder)?;
        folder.ancestors().skip(1).take(missing).try_for_each(sync_folder)?;
        // So that a folder that is read-only is refused now, and not when there is something to lose.
        match tempfile::tempfile_in(folder) {
            Err(error) if error.kind() != io::ErrorKind::StorageFull => Err(error),
            _ => lock_folder(folder, lock),
        }
    };
    attempt().map(StateClaim).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => StateFolderError::StateInUse { folder }.to_error(),
        _ => StateFolderError::UnusableStateFolder { folder, error: error.to_string() }.to_error(),
    })
}

impl Drop for StateClaim {
    /// Closing it is not enough while a process that is being started has a duplicate.
    fn drop(&mut self) {
        drop(self.0.unlock());
    }
}
