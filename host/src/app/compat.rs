//! Compares two builds of a plugin.

use std::path::Path;

use plugyard_cluster::{Isolation, Timeouts};
use plugyard_common::catalog::{LoadError, PluginFile};
use plugyard_common::problem::attach;
use plugyard_common::{Error, ErrorKind, error};
use plugyard_loader::Disk;
use plugyard_planner::compat::{Comparison, Fit, Interface};
use plugyard_planner::config::Settings;
use plugyard_protocol::manifest::{MAIN, Manifest};
use plugyard_runtime::{DEFAULT_TIMEOUT, EngineConfig, Isolator, Occasion, record_interface};

use super::console::{Console, start_log};
use super::host_file::HostFile;
use super::plan::inspect;

/// Finds what has changed from the library `old` to the library `new`, and whether that is a break. The two
/// may also be files with the [interface](crate::Interface) of a program.
///
/// It loads each library in a child process, and runs its `setup` there in an empty temporary folder,
/// with `settings` as for `--set`. The program must pass such a child on to [`serve_if_child`](super::serve_if_child).
pub fn compare(
    old: &Path,
    new: &Path,
    settings: &[(String, String)],
    console: &'static dyn Console,
) -> Result<Comparison, Error> {
    start_log(console, <_>::default());
    if [old, new].into_iter().any(is_json) {
        return Ok(Comparison::new(&interface_of_program(old)?, &interface_of_program(new)?));
    }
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

/// Finds whether a library can run in a program. It is loaded and set up as for [`compare`].
pub fn check_fit(
    library: &Path,
    program: &crate::Interface,
    settings: &[(String, String)],
    console: &'static dyn Console,
) -> Result<Fit, Error> {
    start_log(console, <_>::default());
    let settings = HostFile::default().sources(settings)?.read(&Disk, &[], MAIN)?;
    Ok(Fit::new(&interface_of(library, manifest_of(library)?, &settings)?, &program.features))
}

fn is_json(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
}

fn interface_of_program(path: &Path) -> Result<Interface, Error> {
    if !is_json(path) {
        return Err(error!(
            Mismatch,
            "a library cannot be compared with the interface of a program\nhelp: to see whether it fits, use `--program FILE`"
        ));
    }
    Interface::of_program(&crate::Interface::read(path)?.features).ok_or_else(|| {
        error!(
            Failed,
            "the program of {} has no id\nhelp: give it one with `Builder::program`",
            path.display()
        )
    })
}

fn manifest_of(path: &Path) -> Result<Manifest, Error> {
    inspect(path)?
        .ok_or_else(|| error!(Failed, "{} has no manifest, so it is not a plugin", path.display()))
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
