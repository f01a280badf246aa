//! Compares two builds of a plugin.

use std::path::Path;

use plugyard_cluster::{Isolation, Timeouts};
use plugyard_common::catalog::{LoadError, PluginFile};
use plugyard_common::problem::attach;
use plugyard_common::{Error, ErrorKind, error};
use plugyard_loader::Disk;
use plugyard_planner::compat::{Comparison, Interface};
use plugyard_planner::config::Settings;
use plugyard_protocol::manifest::{MAIN, Manifest};
use plugyard_runtime::{DEFAULT_TIMEOUT, EngineConfig, Isolator, Occasion, record_interface};

use super::console::{Console, start_log};
use super::host_file::HostFile;
use super::plan::inspect;

/// Finds what has changed from the library `old` to the library `new`, and whether that is a break.
///
/// It loads each library in a child process, and runs its `setup` there in an empty temporary folder,
/// with `settings` as for `--set`. The program must pass such a child on to [`serve_child`](super::serve_child).
pub fn compare(
    old: &Path,
    new: &Path,
    settings: &[(String, String)],
    console: &'static dyn Console,
) -> Result<Comparison, Error> {
    start_log(console, <_>::default());
    let (before, after) = (manifest_of(old)?, manifest_of(new)?);
    if before.id != after.id {
        let (old, new) = (old.display(), new.display());
        return Err(error!(
            Mismatch,
            "{old} is {before} and {new} is {after}\nhelp: name two builds of one plugin"
        ));
    }
    let settings = HostFile::default().sources(settings)?.read(&Disk, &[], MAIN)?;
    Ok(Comparison::new(
        &interface_of(old, before, &settings)?,
        &interface_of(new, after, &settings)?,
    ))
}

fn manifest_of(path: &Path) -> Result<Manifest, Error> {
    inspect(path)?
        .ok_or_else(|| error!(Failed, "{} has no manifest, so it is no plugin", path.display()))
}

fn interface_of(path: &Path, manifest: Manifest, settings: &Settings) -> Result<Interface, Error> {
    let scratch = tempfile::tempdir()
        .map_err(|error| error!(Failed, "a temporary folder cannot be made: {error}"))?;
    let file = PluginFile::new(std::path::absolute(path).unwrap_or(path.to_owned()), manifest);
    let isolation = Isolation {
        timeouts: Timeouts::new(None, DEFAULT_TIMEOUT),
        copies: None,
        scratch: Some(scratch.path().to_owned()),
        controller: EngineConfig::default().controller(),
    };
    let load = || {
        isolation.load(&file, Occasion::Boot).map_err(|error| match error {
            LoadError::Refused(problem) => attach(ErrorKind::Failed, problem),
            LoadError::BeingWritten | LoadError::Crashed => {
                error!(Failed, "it is still being written")
            }
        })
    };
    record_interface(&file.manifest, settings, load).map_err(|error| {
        error.with_message(format_args!("{} cannot be compared\n{error}", path.display()))
    })
}
