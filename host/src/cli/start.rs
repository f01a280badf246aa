//! `start`: builds the plugin crates in a folder, runs them, and does so again on every save.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;

use super::Outcome;
use super::args::{Hosting, Shared};
use super::project::{Build, Profile, Progress, Project};
use super::run::Session;
use crate::fleet::{Fleet, News};
use crate::reload::Watcher;
use crate::text::{error, list};
use crate::web::ANYWHERE_LOCAL;

/// Editors save in several steps, and a formatter or `git` writes many files.
const SETTLE: Duration = Duration::from_millis(10);

/// How often sources are read while they cannot be watched.
const POLLING: Duration = Duration::from_secs(1);

pub(super) fn start(folder: &Path, flags: &Hosting, shared: &Shared) -> Outcome {
    let mut session = Session::new(folder, flags, shared, Some(ANYWHERE_LOCAL))?;
    let mut project = Project::new(folder, Profile::Dev)?;
    // What a named fixture requires is only known once it is built, and the dashboard offers all.
    project.builds_fixtures =
        !session.builder.wishes.named.is_empty() || session.recipe.dashboard.is_some();
    let build = project.discover_and_build(Progress::Shown);
    if !build.failed.is_empty() && (!session.recipe.watches() || session.builder.wishes.is_strict) {
        return Err(error!(Failed, "{} did not build", list(build.failed)));
    }
    session.builder.libraries = project.libraries();
    if session.builder.libraries.is_empty() && build.failed.is_empty() {
        let folder = folder.display();
        log::warn!(target: "plugyard", "there is no plugin crate in {folder}\nhelp: make one with `plugyard new NAME`");
    }
    report(build, &session.fleet);
    if session.recipe.watches() {
        let fleet = session.fleet.clone();
        let spawned = thread::Builder::new()
            .name("sources".to_owned())
            .spawn(move || follow(project, &fleet));
        spawned.map_err(|error| error!(Failed, "the sources cannot be watched: {error}"))?;
    }
    session.serve()
}

/// Rebuilds whenever a source changes, until the host is gone.
fn follow(mut project: Project, fleet: &Fleet) {
    let (changed, changes) = bounded(1);
    let mut watcher = Watcher::new(move || changed.try_send(()).unwrap_or_default());
    loop {
        let now = project.snapshot();
        if watcher.follow(&now.folders) {
            continue;
        }
        if project.is_built_from(&now) {
            let patience = if watcher.is_complete() { Duration::MAX } else { POLLING };
            let _ = changes.recv_timeout(patience);
            let first = Instant::now();
            while changes.recv_timeout(SETTLE).is_ok() && first.elapsed() < POLLING {}
            continue;
        }
        fleet.reporter.report(News::Building);
        let began = Instant::now();
        let build = project.rebuild(now);
        // Ctrl-C reaches Cargo too.
        if fleet.controller.is_shutting_down() {
            return;
        }
        report(build, fleet);
        fleet.replace_libraries(project.libraries(), began.elapsed());
    }
}

fn report(Build { failed, diagnostics }: Build, fleet: &Fleet) {
    if !failed.is_empty() {
        log::error!(target: "plugyard", "{} did not build; what runs keeps running until the next save", list(&failed));
    }
    fleet.reporter.report(News::Built { failed, diagnostics });
}
