//! An application that takes over its process: a folder's features, in all their environments.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{fmt, thread};

use plugyard_admin::claim_for_start;
use plugyard_cluster::Operator;
use plugyard_common::text::list;
use plugyard_common::{Error, error};
use plugyard_loader::platform::{crash, process, stderr};
use plugyard_loader::{Disk, check_folder};
use plugyard_planner::config::{self, EffectiveSetting};
use plugyard_project::{Bundle, HOST_FILE, Held};
use plugyard_runtime::{Engine, EngineConfig, run_until};

use super::console::Console;
use super::json_log::JsonLog;
use super::options::{LogFormat, Options};
use super::plan::Plan;
use super::setup::{HostSetup, Output};
use super::systemd;
use crate::State;
use crate::facilities::Facilities;
use crate::facilities::member::{add_isolator, serve_as_child};

/// A folder of plugins or a bundle, ready to be run as `plugyard run` does.
///
/// Unlike a [`Host`](crate::Host), it reads `plugyard.toml` and the process's variables, and takes over
/// the process's signals and its log. For isolation and forked environments it starts this same program
/// again, which then has to call [`serve_if_child`].
pub struct Application {
    setup: HostSetup,
    options: Options,
    config: EngineConfig,
    facilities: Facilities,
    console: &'static dyn Console,
    /// Keeps a build from replacing the bundle.
    _bundle: Option<Held>,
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
        let console = setup.output().console(console);
        let (config, facilities) = (setup.engine(&options)?, setup.facilities(&options, console));
        Ok(Self { setup, options, config, facilities, console, _bundle: bundle })
    }

    /// Runs it on this thread, until it is told to shut down.
    pub fn run(self) -> Result<(), Error> {
        let Self { setup, options, mut config, facilities, console, _bundle } = self;
        setup.output().start(console, &mut config);
        let host_file = setup.folder.join(HOST_FILE);
        config.folders.host_file = Some((host_file.clone(), config::meaning(&Disk, &host_file)?));
        config.libraries.crash_markers = setup.crash_markers();
        config.libraries.cache_for = Some(setup.folder.clone());
        let controller = config.controller();
        let (mut running, mut engine, ()) =
            facilities.boot(config, |_| handle_signals(controller))?;
        log_what_runs(&engine);
        if options.open {
            let page = setup
                .file
                .features
                .iter()
                .find_map(|id| running.servers.pages.as_ref()?.link_for(id));
            page.as_deref()
                .or(running.servers.dashboard_link())
                .inspect(|link| open_in_browser(link));
        }
        running.cluster.iter().for_each(systemd::follow);
        let with_others = running.cluster.clone().filter(|cluster| !cluster.is_alone());
        let ends_when_idle = options.once && with_others.is_none();
        if let Some(cluster) = with_others.filter(|_| options.once) {
            Operator(cluster).shut_down_when_idle();
        }
        let outcome = run_until(&mut engine, None, |runtime| ends_when_idle && runtime.is_idle());
        systemd::notify("STOPPING=1");
        let outcome = outcome.and(engine.shut_down()).and(running.shut_down());
        stderr::flush();
        outcome
    }

    /// Like [`run`](Self::run), but first builds the plugin crates in the folder, and does so again
    /// on every save.
    pub fn build_and_run(mut self) -> Result<(), Error> {
        // The hosts of one application on NATS may well share their sources.
        let _claim =
            self.options.nats.is_none().then(|| claim_for_start(&self.setup.folder)).transpose()?;
        self.facilities.project.sources = Some(self.setup.folder.clone());
        self.run()
    }

    /// The settings that the features of `plan` would start with. Loads them, but sets none up.
    pub fn settings(mut self, plan: &Plan) -> Result<Vec<EffectiveSetting>, Error> {
        (self.config.folders.crates, self.config.desired.watches) = (plan.crates.clone(), false);
        self.config.state = None;
        add_isolator(&mut self.config, None);
        self.config.prepare()?.driver.settings_in_plan()
    }
}

impl fmt::Debug for Application {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Application").field("folder", &self.setup.folder).finish_non_exhaustive()
    }
}

/// If an [`Application`] has started this process, does the work that it was started for, and says how
/// that has ended. Otherwise it returns `None` at once. Call it first in `main`.
pub fn serve_if_child(console: &'static dyn Console) -> Option<Result<(), Error>> {
    serve_as_child(Some(Output::extension(console)))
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
