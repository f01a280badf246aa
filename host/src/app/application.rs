//! An application that takes over its process: a folder's features, in all their environments.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{fmt, thread};

use plugyard_admin::{
    Address, ControlServer, Pages, announce, claim_for_start, serve_dashboard, serve_metrics,
};
use plugyard_cluster::{Cluster, Operator, Role, serve_forked_environment, serve_isolated_plugin};
use plugyard_common::text::list;
use plugyard_common::{Error, error};
use plugyard_loader::platform::{crash, files, process, stderr};
use plugyard_loader::{Disk, check_folder};
use plugyard_planner::config::{self, Leaf};
use plugyard_project::{Bundle, Follower, HOST_FILE, Held, Profile};
use plugyard_protocol::manifest::MAIN;
use plugyard_runtime::{Engine, EngineConfig, StateClaim, StateOptions, run_until};

use super::console::Console;
use super::json_log::JsonLog;
use super::options::{LogFormat, Options};
use super::plan::Plan;
use super::setup::{HostSetup, configure_member};
use super::{rebuild, systemd};
use crate::State;

/// A folder of plugins or a bundle, ready to be run as `plugyard run` does.
///
/// Running it takes over the process's signals. For isolation and forked environments it starts this
/// same program again, which then has to call [`serve_child`].
pub struct Application {
    setup: HostSetup,
    options: Options,
    config: EngineConfig,
    console: &'static dyn Console,
    /// Keeps a build from replacing the bundle.
    _bundle: Option<Held>,
    /// Keeps other hosts from the state, once this one is to run.
    state: Option<StateClaim>,
}

impl Application {
    /// Reads `plugyard.toml`, and verifies a bundle. No plugin code runs.
    pub fn open(
        folder: &Path,
        options: Options,
        console: &'static dyn Console,
    ) -> Result<Self, Error> {
        let start_json = |format| (format == Some(LogFormat::Json)).then(JsonLog::start);
        // As early as it is known, so that a failure here is logged in that format too.
        start_json(options.log_format);
        check_folder(folder)?;
        let bundle = Bundle::hold(folder)?;
        let setup = HostSetup::new(folder, &options, bundle.is_some())?;
        start_json(setup.file.log_format);
        let console = setup.console(console);
        let config =
            setup.engine(options.selection.environment.as_deref().unwrap_or(MAIN), console)?;
        Ok(Self { setup, options, config, console, _bundle: bundle, state: None })
    }

    /// Runs it on this thread, until it is told to shut down.
    pub fn run(mut self) -> Result<(), Error> {
        let cluster = self.cluster()?;
        self.serve(&cluster)
    }

    /// As [`run`](Self::run), but first builds the plugin crates in the folder, and does so again
    /// on every save.
    pub fn build_and_run(mut self) -> Result<(), Error> {
        let cluster = self.cluster()?;
        let HostSetup { folder, file, watches, .. } = &self.setup;
        // The hosts of one application on NATS may well share their sources.
        let _claim = self.options.nats.is_none().then(|| claim_for_start(folder)).transpose()?;
        // What a named fixture requires is only known once it is built, and the dashboard offers all.
        let builds_fixtures = !file.features.is_empty() || file.dashboard.is_some();
        let mut project = rebuild::project(folder, Profile::Dev, builds_fixtures, self.console)?;
        project.ignored.extend(file.state.iter().flat_map(|own| files::real_path(own)));
        let (follower, build) = Follower::start(project);
        if !watches || file.strict {
            build.check()?;
        }
        self.config.folders.crates = follower.project.libraries();
        if self.config.folders.crates.is_empty() && build.failed.is_empty() {
            let folder = folder.display();
            log::warn!(target: "plugyard", "there is no plugin crate in {folder}\nhelp: make one with `plugyard new NAME`");
        }
        rebuild::report(build, &cluster);
        if *watches {
            rebuild::follow(follower, cluster.clone())?;
        }
        self.serve(&cluster)
    }

    /// The settings that the features of `plan` would start with. Loads them, but sets none up.
    pub fn settings(mut self, plan: &Plan) -> Result<Vec<Leaf>, Error> {
        (self.config.folders.crates, self.config.desired.watches) = (plan.crates.clone(), false);
        self.config.state = None;
        self.config.prepare()?.driver.settings_in_plan()
    }

    fn cluster(&mut self) -> Result<Arc<Cluster>, Error> {
        let Self { setup, config, console, state, .. } = self;
        setup.start_log(*console);
        *state = config.state.as_ref().map(StateOptions::claim).transpose()?;
        let host_file = setup.folder.join(HOST_FILE);
        config.folders.host_file = Some((host_file.clone(), config::meaning(&Disk, &host_file)?));
        config.libraries.crash_markers = setup.crash_markers();
        config.libraries.cache_for = Some(setup.folder.clone());
        Ok(Cluster::new(setup.cluster(*console), config))
    }

    fn listen(&self, cluster: &Arc<Cluster>) -> Result<Option<ControlServer>, Error> {
        let listen = |address| ControlServer::start(address, Operator(cluster.clone()));
        if let Some(socket) = &self.setup.file.control {
            return listen(Address::at(socket)?).map(Some);
        }
        // Nobody has asked for a socket, so the application runs without one if it must.
        let server =
            Address::for_folder(&self.setup.folder, self.options.nats.is_some()).and_then(listen);
        Ok(server.inspect_err(|error| self.console.warning(&error.to_string())).ok())
    }

    fn serve(mut self, cluster: &Arc<Cluster>) -> Result<(), Error> {
        if self.options.selection.environment.is_some() {
            let crates = self.config.folders.crates.clone();
            let plan =
                Plan::with(&self.setup.folder, &self.options.selection, crates, self.console)?;
            self.config.desired.here.candidate =
                plan.candidate_of(self.config.desired.here.name())?;
        }
        let _server = self.listen(cluster)?;
        let Self { setup: HostSetup { file, .. }, options, mut config, .. } = self;
        handle_signals(config.controller())?;
        file.metrics.map(|address| serve_metrics(cluster, address)).transpose()?;
        match options.nats.is_none() && options.selection.environment.is_none() {
            true => cluster.lead(&mut config),
            false => cluster.stand_alone(&mut config),
        }
        let dashboard =
            file.dashboard.map(|address| serve_dashboard(cluster, address)).transpose()?;
        let serves_pages = config.desired.here.name() == MAIN && !options.once;
        let pages =
            serves_pages.then(|| Pages::serve(cluster, file.pages, &mut config)).transpose()?;
        let outcome = config.prepare().and_then(|mut engine| {
            options.nats.iter().try_for_each(|(url, name)| cluster.join(url, name))?;
            engine.driver.boot()?;
            dashboard.iter().for_each(|link| announce("the dashboard", link));
            log_what_runs(&engine);
            systemd::follow(cluster);
            if options.open {
                let page = file.features.iter().find_map(|id| pages.as_ref()?.link_for(id));
                page.or(dashboard).inspect(|link| open_in_browser(link));
            }
            let ends_when_idle = options.once && cluster.is_alone();
            if options.once && !ends_when_idle {
                Operator(cluster.clone()).shut_down_when_idle();
            }
            let outcome = run_until(&mut engine, None, |own| ends_when_idle && own.is_idle());
            systemd::notify("STOPPING=1");
            outcome.and(engine.shut_down())
        });
        // The features of this host have stopped by now, and could call the others until the last.
        let outcome = outcome.and(cluster.shut_down());
        stderr::flush();
        outcome
    }
}

impl fmt::Debug for Application {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Application").field("folder", &self.setup.folder).finish_non_exhaustive()
    }
}

/// Does the work of a child process, until its host hangs up.
///
/// An [`Application`] starts a child with two arguments: [`Role::subcommand`], and `address`.
pub fn serve_child(role: Role, address: &str, console: &'static dyn Console) -> Result<(), Error> {
    crash::install();
    if role == Role::ForkedEnvironment {
        return serve_forked_environment(address, &configure_member(console));
    }
    serve_isolated_plugin(address)
}

fn handle_signals(controller: plugyard_runtime::Controller) -> Result<(), Error> {
    crash::install();
    let shut_down = move || {
        log::info!(target: "plugyard", "shutting down; a second signal exits at once");
        controller.shutdown();
    };
    process::on_shutdown_request(shut_down)
        .map_err(|error| error!(Failed, "signals cannot be handled: {error}"))
}

fn log_what_runs(engine: &Engine) {
    let features = engine.status().features.into_iter();
    let running = list(features.filter(|own| own.state == State::Running).map(|own| own.id));
    log::info!(target: "plugyard", "running {}", if running.is_empty() { "nothing so far" } else { &running });
}

fn open_in_browser(link: &str) {
    let mut browser =
        std::env::var_os("BROWSER").map_or_else(process::default_browser, Command::new);
    match process::spawn_detached(browser.arg(link).stdout(Stdio::null()).stderr(Stdio::null())) {
        Ok(mut child) => drop(thread::spawn(move || child.wait())),
        Err(error) => {
            log::warn!(target: "plugyard", "{} cannot be run: {error}\nhelp: set BROWSER, or open {link}", browser.get_program().display())
        }
    }
}
