//! `run`, and the children that a host starts.

use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use std::thread;

use plugyard_api::Error;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::args::{Hosting, Shared};
use super::plan::FolderPlan;
use super::recipe::{self, Recipe};
use super::{Outcome, host_file, logger, output};
use crate::catalog::MAIN;
use crate::config;
use crate::control::{Address, Server};
use crate::fleet::{Fleet, serve_as_member};
use crate::link::{Parent, isolate};
use crate::load::crash;
use crate::text::{error, list};
use crate::web::{self, Pages};
use crate::{Builder, Controller, Host, State};

pub(super) fn run(folder: &Path, flags: &Hosting, shared: &Shared) -> Outcome {
    Session::new(folder, flags, shared, None)?.serve()
}

/// The child process of `--isolate`.
pub(super) fn isolated(address: &str) -> Outcome {
    logger::install(None);
    crash::install();
    isolate::serve(address).map_err(orphaned)?;
    Ok(ExitCode::SUCCESS)
}

/// The child process of `--mode forked`.
pub(super) fn forked(address: &str) -> Outcome {
    crash::install();
    serve_as_member(&Parent::join(address).map_err(orphaned)?.1, recipe::build);
    Ok(ExitCode::SUCCESS)
}

fn orphaned(error: std::io::Error) -> Error {
    error!(Failed, "the host cannot be reached: {error}")
}

/// A host that is about to take over the process.
pub(super) struct Session {
    pub(super) builder: Builder,
    pub(super) recipe: Recipe,
    pub(super) fleet: Arc<Fleet>,
    socket: Option<PathBuf>,
}

impl Session {
    pub(super) fn new(
        folder: &Path,
        flags: &Hosting,
        shared: &Shared,
        dashboard: Option<SocketAddr>,
    ) -> Result<Self, Error> {
        let recipe = Recipe::new(folder, flags.clone(), dashboard)?;
        logger::install(flags.log.or(recipe.file.log));
        let mut builder = recipe.builder()?;
        let host_file = recipe.folder.join(host_file::NAME);
        builder.wishes.host_file = Some((host_file.clone(), config::meaning(&host_file)?));
        let fleet = Fleet::new(recipe.orders()?, &mut builder);
        let socket = shared.control.clone().or(recipe.file.control.clone());
        Ok(Self { builder, recipe, fleet, socket })
    }

    pub(super) fn serve(self) -> Outcome {
        let Self {
            mut builder,
            recipe: Recipe { folder, flags, file, dashboard, .. },
            fleet,
            socket,
        } = self;
        if flags.selection.env.is_some() {
            let plan = FolderPlan::with(&folder, &flags.selection, &builder.libraries)?;
            builder.options.here.candidate = plan.candidate_of(builder.options.here.name())?;
        }
        let listen = |address| Server::start(address, fleet.clone());
        let _server = match &socket {
            Some(socket) => Some(listen(Address::at(socket)?)?),
            // Nobody has asked for a socket, so the application runs without one if it must.
            None => Address::for_folder(&folder, flags.nats.is_some())
                .and_then(listen)
                .inspect_err(|error| output::warning(error))
                .ok(),
        };
        crash::install();
        shut_down_on_signal(builder.controller())
            .map_err(|error| error!(Failed, "signals cannot be handled: {error}"))?;
        if flags.nats.is_none() && flags.selection.env.is_none() {
            fleet.lead(&mut builder);
        } else {
            fleet.stand_alone(&mut builder);
        }
        let dashboard =
            dashboard.map(|address| web::serve_dashboard(&fleet, address)).transpose()?;
        let serves_pages = builder.options.here.name() == MAIN && !flags.once;
        let pages = serves_pages
            .then(|| Pages::serve(&fleet, flags.pages.or(file.pages), &mut builder))
            .transpose()?;
        builder.wishes.home = std::path::absolute(&folder).ok();
        let named = builder.wishes.named.clone();
        let outcome = builder.prepare().and_then(|mut host| {
            flags.nats.iter().try_for_each(|url| fleet.join(url, &flags.app))?;
            host.supervisor.boot()?;
            dashboard.iter().for_each(|link| web::announce("the dashboard", link));
            log_what_runs(&host);
            if flags.open {
                let page = named.iter().find_map(|id| pages.as_ref()?.link_for(id));
                page.or(dashboard).iter().for_each(|link| open(link));
            }
            if flags.once && fleet.is_alone() {
                return host.run_until_idle();
            }
            if flags.once {
                fleet.clone().shut_down_when_idle();
            }
            host.run()
        });
        // The features of this host have stopped by now, and could call the others until the last.
        outcome.and(fleet.disband()).map(|()| ExitCode::SUCCESS)
    }
}

fn log_what_runs(host: &Host) {
    let features = host.status().features.into_iter();
    let running = list(features.filter(|own| own.state == State::Running).map(|own| own.id));
    log::info!(target: "plugyard", "running {}", if running.is_empty() { "nothing so far" } else { &running });
}

fn open(link: &str) {
    let browser = std::env::var_os("BROWSER").unwrap_or("xdg-open".into());
    let mut command = Command::new(&browser);
    match command.arg(link).stdin(Stdio::null()).stdout(Stdio::null()).process_group(0).spawn() {
        Ok(mut child) => drop(thread::spawn(move || child.wait())),
        Err(error) => {
            log::warn!(target: "plugyard", "{} cannot be run: {error}\nhelp: set BROWSER, or open {link}", browser.display())
        }
    }
}

fn shut_down_on_signal(controller: Controller) -> std::io::Result<()> {
    // `nohup` means that a closed terminal is to change nothing.
    let hangup = (!crash::is_ignored(SIGHUP)).then_some(SIGHUP);
    let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hangup))?;
    let wait = move || {
        let mut signals = signals.forever();
        if signals.next().is_some() {
            log::info!(target: "plugyard", "shutting down; a second signal exits at once");
            controller.shutdown();
        }
        // Not `exit`, whose handlers could wait for the very thread that is stuck.
        signals
            .find(|&signal| signal != SIGHUP)
            .map(|signal| signal_hook::low_level::exit(128 + signal))
    };
    thread::Builder::new().name("signals".to_owned()).spawn(wait).map(drop)
}
