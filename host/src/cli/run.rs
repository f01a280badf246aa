//! `run` and `config`: a host, as the flags and `plugyard.toml` describe it.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs, thread};

use plugyard_api::Error;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::args::{Hosting, Level, Selection, Shared};
use super::host_file::HostFile;
use super::output::{self, FAINT};
use super::{Outcome, logger, remote};
use crate::config::Leaf;
use crate::control::{Address, Client, Method, Server};
use crate::link::isolate::{self, Isolation};
use crate::load::crash;
use crate::text::{error, list};
use crate::{Builder, Controller, Host, State, catalog};

pub(super) fn run(folder: &Path, flags: &Hosting, shared: &Shared) -> Outcome {
    Session::new(folder, flags, shared)?.serve()
}

/// The child process of `--isolate`.
pub(super) fn isolated(address: &str) -> Outcome {
    logger::install(Level::Info);
    crash::install();
    isolate::serve(address)
        .map_err(|error| error!(Failed, "the host cannot be reached: {error}"))?;
    Ok(ExitCode::SUCCESS)
}

/// A host that is about to take over the process.
pub(super) struct Session {
    pub(super) builder: Builder,
    pub(super) watches: bool,
    is_once: bool,
    folder: PathBuf,
    socket: Option<PathBuf>,
}

impl Session {
    pub(super) fn new(folder: &Path, flags: &Hosting, shared: &Shared) -> Result<Self, Error> {
        let (mut builder, file) = builder(folder, &flags.selection)?;
        logger::install(flags.log.or(file.log).unwrap_or(Level::Info));
        let watches = !flags.no_watch && !flags.once && file.watch != Some(false);
        if watches {
            builder = builder.watch();
        }
        builder.wishes.is_strict = flags.strict || file.strict;
        if let Some(copies) = &flags.copies {
            builder = builder.copies_in(copies);
        }
        builder.wishes.crash_markers = crash_markers(folder);
        if let Some(detail) = flags.trace.or(file.trace) {
            builder.options.tracer =
                Some(Box::new(move |actions| logger::print_trace(actions, detail)));
        }
        let isolated = if flags.isolate.is_empty() { &file.isolate } else { &flags.isolate };
        builder.wishes.isolator = Some(Box::new(Isolation {
            ids: isolated.iter().cloned().collect(),
            // The watchdog has named it by then.
            patience: builder.options.watchdog.saturating_mul(2).max(Duration::from_millis(1)),
            max_restarts: file.max_restarts.unwrap_or(10),
            copies: builder.wishes.copies.clone(),
            controller: builder.controller(),
        }));
        let socket = shared.control.clone().or(file.control);
        Ok(Self { builder, watches, is_once: flags.once, folder: folder.to_owned(), socket })
    }

    pub(super) fn serve(self) -> Outcome {
        let controller = self.builder.controller();
        let listen = |address| Server::start(address, controller.clone());
        let _server = match &self.socket {
            Some(socket) => Some(listen(Address::at(socket)?)?),
            // Nobody has asked for a socket, so the application runs without one if it must.
            None => Address::for_folder(&self.folder)
                .and_then(listen)
                .inspect_err(|error| output::warning(error))
                .ok(),
        };
        crash::install();
        shut_down_on_signal(controller)
            .map_err(|error| error!(Failed, "signals cannot be handled: {error}"))?;
        let mut host = self.builder.start()?;
        let features = host.status().features.into_iter();
        let running: Vec<_> = features
            .filter(|feature| feature.state == State::Running)
            .map(|feature| feature.id)
            .collect();
        log::info!(target: "plugyard", "running {}", if running.is_empty() { "nothing so far".to_owned() } else { list(running) });
        if self.is_once { host.run_until_idle() } else { host.run() }?;
        Ok(ExitCode::SUCCESS)
    }
}

fn builder(folder: &Path, selection: &Selection) -> Result<(Builder, HostFile), Error> {
    catalog::check_folder(folder)?;
    let (mut builder, file) = (Host::builder().folder(folder), HostFile::read(folder)?);
    builder.wishes.named = file.named(selection);
    builder.wishes.sources = file.sources(selection)?;
    if let Some(copies) = &file.copies {
        builder = builder.copies_in(copies);
    }
    let options = &mut builder.options;
    for (key, seconds, option) in [
        ("stop-timeout", file.stop_timeout, &mut options.stop_timeout),
        ("watchdog", file.watchdog, &mut options.watchdog),
    ] {
        let time = seconds.map(Duration::try_from_secs_f64).transpose();
        *option = time
            .map_err(|error| error!(Failed, "plugyard.toml: `{key}`: {error}"))?
            .unwrap_or(*option);
    }
    Ok((builder, file))
}

/// Crashes are remembered for each folder, since the same build may be fine in another.
fn crash_markers(folder: &Path) -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let markers =
        state.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("plugyard/crashed");
    fs::create_dir_all(&markers).ok()?;
    let application = blake3::hash(folder.canonicalize().ok()?.as_os_str().as_encoded_bytes());
    Some(markers.join(&application.to_hex()[..16]))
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

pub(super) fn config(folder: &Path, selection: &Selection, shared: &Shared) -> Outcome {
    let has_flags =
        selection.config.is_some() || !selection.set.is_empty() || !selection.feature.is_empty();
    let host = remote::socket(Some(folder), shared).and_then(|socket| Client::connect(&socket));
    let leaves: Vec<Leaf> = match host {
        Ok(host) if !has_flags => host.ask(&Method::Config {})?,
        Err(error) if shared.control.is_some() => return Err(error),
        _ => builder(folder, selection)?.0.prepare()?.supervisor.settings_in_plan()?,
    };
    if shared.json {
        output::json(&leaves);
    } else {
        let rows: Vec<_> = leaves
            .iter()
            .map(|Leaf { key, value, origin }| {
                vec![format!("{key} = {value}"), format!("# {origin}")]
            })
            .collect();
        output::table(&rows, |_, column| [<_>::default(), FAINT][column])
            .iter()
            .for_each(output::out);
    }
    Ok(ExitCode::SUCCESS)
}
