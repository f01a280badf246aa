//! Bundles, and plugin crates that are built again on each save.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use plugyard_common::text::list;
use plugyard_common::{Error, error};
use plugyard_loader::CrateLibrary;
use plugyard_loader::platform::files::real_path;
use plugyard_project::{Build, Bundle, Follower, Held, Profile, Project};
use plugyard_runtime::{Controller, EngineConfig};

use super::Running;

type Echo = Arc<dyn Fn(&str) + Send + Sync>;

#[derive(Default)]
pub(crate) struct ProjectSetup {
    pub(crate) bundles: Vec<PathBuf>,
    /// The folder of the crates.
    pub(crate) sources: Option<PathBuf>,
    /// Whether the fixtures among them are built even if no feature is named.
    pub(crate) builds_fixtures: bool,
    /// Gets what the compiler prints, in place of standard error.
    pub(crate) echo: Option<Echo>,
}

impl ProjectSetup {
    /// Verifies each bundle, and applies its defaults where the program has set nothing.
    pub(super) fn open_bundles(&self, config: &mut EngineConfig) -> Result<Vec<Held>, Error> {
        let mut open = |folder: &PathBuf| {
            let (Some(held), Some(Bundle { defaults, .. })) =
                (Bundle::hold(folder)?, Bundle::read(folder)?)
            else {
                return Err(error!(
                    NotFound,
                    "{} is not a bundle\nhelp: make one with `plugyard build`",
                    folder.display()
                ));
            };
            let (desired, sources) = (&mut config.desired, &mut config.folders.sources);
            sources.preset = sources.preset.take().or(defaults.config);
            desired.choices =
                defaults.choices.into_iter().chain(std::mem::take(&mut desired.choices)).collect();
            if desired.named.is_empty() {
                desired.named = defaults.features;
            }
            Ok(held)
        };
        self.bundles.iter().map(&mut open).collect()
    }

    /// Makes the first build, and starts a thread that rebuilds on each save until the result is dropped.
    pub(super) fn build(
        &self,
        config: &mut EngineConfig,
        receiver: Receiver,
    ) -> Result<Option<Sender<()>>, Error> {
        let Some(folder) = &self.sources else { return Ok(None) };
        let echo =
            self.echo.clone().unwrap_or_else(|| Arc::new(|text| anstream::eprintln!("{text}")));
        let mut project = Project::new(folder, Profile::Dev, Box::new(move |text| echo(text)))?;
        // What a named fixture requires is only known once it is built.
        project.builds_fixtures = self.builds_fixtures || !config.desired.named.is_empty();
        project.ignored.extend(config.state.iter().flat_map(|state| real_path(&state.folder)));
        let (mut follower, build) = Follower::start(project);
        if !config.desired.watches || config.desired.is_strict {
            build.check()?;
        }
        config.folders.crates = follower.project.libraries();
        if config.folders.crates.is_empty() && build.failed.is_empty() {
            log::warn!(target: "plugyard", "there is no plugin crate in {}\nhelp: make one with `plugyard new NAME`", folder.display());
        }
        receiver.built(build);
        let (controller, (keep_going, stop)) = (config.controller(), bounded(0));
        let follow = move || {
            while follower.wait_for_change(&stop) && !controller.is_shutting_down() {
                receiver.building();
                let began = Instant::now();
                receiver.built(follower.rebuild());
                receiver.replace_crates(&controller, follower.project.libraries(), began.elapsed());
            }
        };
        let spawned = config
            .desired
            .watches
            .then(|| thread::Builder::new().name("sources".to_owned()).spawn(follow));
        spawned
            .transpose()
            .map(|_| Some(keep_going))
            .map_err(|error| error!(Failed, "the sources cannot be watched: {error}"))
    }
}

/// Hands each build to the host, or to all its environments and its dashboard if it has any.
pub(super) struct Receiver {
    #[cfg(feature = "cluster")]
    cluster: Option<Arc<plugyard_cluster::Cluster>>,
}

impl Receiver {
    pub(super) fn of(_running: &Running) -> Self {
        Self {
            #[cfg(feature = "cluster")]
            cluster: _running.cluster.clone(),
        }
    }

    fn building(&self) {
        #[cfg(feature = "cluster")]
        self.cluster.iter().for_each(|cluster| cluster.report_building());
    }

    fn built(&self, build: Build) {
        if !build.failed.is_empty() {
            log::error!(target: "plugyard", "{} did not build; the last good build keeps running", list(&build.failed));
        }
        #[cfg(feature = "cluster")]
        if let Some(cluster) = &self.cluster {
            cluster.report_build(build.failed, build.diagnostics);
        }
    }

    fn replace_crates(
        &self,
        controller: &Controller,
        crates: Vec<CrateLibrary>,
        build_time: Duration,
    ) {
        #[cfg(feature = "cluster")]
        if let Some(cluster) = &self.cluster {
            return plugyard_cluster::Operator(cluster.clone()).replace_crates(crates, build_time);
        }
        drop(
            controller.with_engine(move |engine| engine.driver.replace_crates(&crates, build_time)),
        );
    }
}
