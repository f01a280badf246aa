//! What the author of a plugin waits for.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use plugyard_api::Result;

use crate::race::{Race, milliseconds};
use crate::stage::{Running, Stage, output};

pub(crate) fn cold_build(stage: &Stage) -> Result<Race<'_>> {
    Ok(Race::new("Cold build of the crate from `plugyard new`", "s", 1).with("Plugyard", || {
        let folder = new_crate(stage)?;
        output(&mut cargo(&folder, "fetch"))?;
        Ok(milliseconds(|| output(&mut cargo(&folder, "build")).map(drop))? / 1e3)
    }))
}

pub(crate) fn size(stage: &Stage) -> Result<Race<'_>> {
    let built = move |profile: &'static str, place: &'static str| {
        move || {
            let folder = new_crate(stage)?;
            output(cargo(&folder, "build").args(["--profile", profile]))?;
            let library = folder.join("target").join(place).join("libgreeter.so");
            Ok(fs::metadata(library)?.len() as f64 / 1024.0)
        }
    };
    Ok(Race::new("Its size, built for release", "KiB", 1)
        .with("Plugyard", built("release", "release"))
        .with("a debug build", built("dev", "debug")))
}

pub(crate) fn save_to_running(stage: &Stage) -> Result<Race<'_>> {
    let (watched, bare) = (new_crate(stage)?, new_crate(stage)?);
    let mut start = stage.plugyard("start", &watched);
    let (host, log) = Running::host(start.env_remove("CARGO_TARGET_DIR"))?;
    let (mut edit_watched, mut edit_bare) = (editor(&watched)?, editor(&bare)?);
    Ok(Race::new("Save to running, under `start`", "ms", 21)
        .with("Plugyard", move || {
            let _kept = &host;
            let time = milliseconds(|| {
                let said = edit_watched()?;
                while !log.recv_timeout(Duration::from_secs(60))?.contains(&said) {}
                Ok(())
            });
            // The next contestant is not to share the cores with the rest of this reload.
            while log.recv_timeout(Duration::from_millis(100)).is_ok() {}
            time
        })
        .with("`cargo build`", move || {
            milliseconds(|| edit_bare().and_then(|_| output(&mut cargo(&bare, "build"))).map(drop))
        })
        .within(1.2))
}

fn new_crate(stage: &Stage) -> Result<PathBuf> {
    let folder = stage.empty_folder()?;
    output(stage.plugyard("new", "greeter").current_dir(&folder))?;
    Ok(folder.join("greeter"))
}

fn cargo(folder: &Path, command: &str) -> Command {
    let mut cargo = Command::new("cargo");
    cargo.arg(command).current_dir(folder).env_remove("CARGO_TARGET_DIR");
    cargo
}

/// Each call saves another version of what the plugin logs in its setup, and returns that.
fn editor(folder: &Path) -> Result<impl FnMut() -> Result<String> + use<>> {
    let file = folder.join("src/lib.rs");
    let (source, mut edits) = (fs::read_to_string(&file)?, 0);
    Ok(move || {
        edits += 1;
        let said = format!("has edit {edits}.");
        fs::write(&file, source.replace("is set up", &said))?;
        Ok(said)
    })
}
