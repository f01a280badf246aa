//! `start`: builds the plugin crates in a folder, runs them, and does so again on every save.

use std::path::Path;
use std::thread;
use std::time::Instant;

use super::Outcome;
use super::args::{Hosting, Shared};
use super::project::{Build, Follower, Profile, Project};
use super::run::Session;
use crate::control;
use crate::fleet::{Fleet, News};
use crate::text::{error, list};
use crate::web::ANYWHERE_LOCAL;

pub(super) fn start(folder: &Path, flags: &Hosting, shared: &Shared) -> Outcome {
    let mut session = Session::new(folder, flags, shared, Some(ANYWHERE_LOCAL))?;
    // The hosts of one application on NATS may well share their sources.
    let _claim = flags.nats.is_none().then(|| control::claim_for_start(folder)).transpose()?;
    let mut project = Project::new(folder, Profile::Dev)?;
    // What a named fixture requires is only known once it is built, and the dashboard offers all.
    project.builds_fixtures =
        !session.builder.wishes.named.is_empty() || session.recipe.dashboard.is_some();
    let (follower, build) = Follower::start(project);
    if !build.failed.is_empty() && (!session.recipe.watches() || session.builder.wishes.is_strict) {
        return Err(error!(Failed, "{} did not build", list(build.failed)));
    }
    session.builder.libraries = follower.project.libraries();
    if session.builder.libraries.is_empty() && build.failed.is_empty() {
        let folder = folder.display();
        log::warn!(target: "plugyard", "there is no plugin crate in {folder}\nhelp: make one with `plugyard new NAME`");
    }
    report(build, &session.fleet);
    if session.recipe.watches() {
        let fleet = session.fleet.clone();
        let spawned = thread::Builder::new()
            .name("sources".to_owned())
            .spawn(move || follow(follower, &fleet));
        spawned.map_err(|error| error!(Failed, "the sources cannot be watched: {error}"))?;
    }
    session.serve()
}

/// Rebuilds whenever a source changes, until the host is gone.
fn follow(mut follower: Follower, fleet: &Fleet) {
    loop {
        follower.wait_for_change();
        if fleet.controller.is_shutting_down() {
            return;
        }
        fleet.reporter.report(News::Building);
        let began = Instant::now();
        report(follower.rebuild(), fleet);
        fleet.replace_libraries(follower.project.libraries(), began.elapsed());
    }
}

fn report(Build { failed, diagnostics, .. }: Build, fleet: &Fleet) {
    if !failed.is_empty() {
        log::error!(target: "plugyard", "{} did not build; what runs keeps running until the next save", list(&failed));
    }
    fleet.report_build(failed, diagnostics);
}
