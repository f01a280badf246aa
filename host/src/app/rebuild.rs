//! Builds a folder's plugin crates, and hands each new build to the running application.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use plugyard_cluster::{Cluster, Operator};
use plugyard_common::text::list;
use plugyard_common::{Error, error};
use plugyard_project::{Build, Follower, Profile, Project};

use super::console::Console;

pub(super) fn project(
    folder: &Path,
    profile: Profile,
    builds_fixtures: bool,
    console: &'static dyn Console,
) -> Result<Project, Error> {
    let mut project =
        Project::new(folder, profile, Box::new(|text| console.compiler_output(text)))?;
    project.builds_fixtures = builds_fixtures;
    Ok(project)
}

/// Rebuilds on a thread of its own whenever a source changes, until the host is gone.
pub(super) fn follow(mut follower: Follower, cluster: Arc<Cluster>) -> Result<(), Error> {
    let work = move || {
        follower.wait_for_change();
        while !cluster.controller.is_shutting_down() {
            cluster.report_building();
            let began = Instant::now();
            report(follower.rebuild(), &cluster);
            Operator(cluster.clone()).replace_crates(follower.project.libraries(), began.elapsed());
            follower.wait_for_change();
        }
    };
    let spawned = thread::Builder::new().name("sources".to_owned()).spawn(work);
    spawned.map(drop).map_err(|error| error!(Failed, "the sources cannot be watched: {error}"))
}

pub(super) fn report(Build { failed, diagnostics, .. }: Build, cluster: &Cluster) {
    if !failed.is_empty() {
        log::error!(target: "plugyard", "{} did not build; what runs keeps running until the next save", list(&failed));
    }
    cluster.report_build(failed, diagnostics);
}
