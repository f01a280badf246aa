//! A host, as the options and `plugyard.toml` describe it. Every environment is made from one setup.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use plugyard_admin::ANYWHERE_LOCAL;
use plugyard_cluster::{ClusterOptions, Configure, Isolation, Timeouts};
use plugyard_common::{Error, error};
use plugyard_loader::platform::files;
use plugyard_planner::DesiredState;
use plugyard_planner::resolve::Location;
use plugyard_runtime::{DEFAULT_CHECKPOINT, EngineConfig, StateOptions, logging};
use serde::{Deserialize, Serialize};

use super::console::{Console, start_log};
use super::host_file::{HostFile, Seconds};
use super::json_log::JsonLog;
use super::options::{Dashboard, LogFormat, Options};

/// It is as it was at start, so that an environment that starts later agrees with the others.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct HostSetup {
    pub(super) folder: PathBuf,
    /// With the options laid over it.
    pub(super) file: HostFile,
    settings: Vec<(String, String)>,
    pub(super) watches: bool,
}

impl HostSetup {
    pub(super) fn new(folder: &Path, options: &Options, is_bundle: bool) -> Result<Self, Error> {
        let mut file = HostFile::read(folder, &options.selection)?;
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or(path.to_owned());
        file.strict |= options.strict;
        file.trace = options.trace.or(file.trace);
        file.pages = options.pages.or(file.pages);
        file.control = options.control.clone().or(file.control);
        file.copies = options.copies.as_deref().or(file.copies.as_deref()).map(absolute);
        file.state = options.state.as_deref().or(file.state.as_deref()).map(absolute);
        file.checkpoint = options.checkpoint.map(Seconds).or(file.checkpoint);
        file.metrics = options.metrics.or(file.metrics);
        file.log = options.log.clone().or(file.log);
        file.log_format = options.log_format.or(file.log_format);
        if !options.isolate.is_empty() {
            file.isolate.clone_from(&options.isolate);
        }
        file.dashboard = match options.dashboard {
            _ if options.once => None,
            Dashboard::Off => None,
            Dashboard::At(address) => Some(address),
            Dashboard::IfConfigured if !options.open => file.dashboard,
            Dashboard::IfConfigured | Dashboard::On => file.dashboard.or(Some(ANYWHERE_LOCAL)),
        };
        if let Some(&(_, for_all)) = options.modes.iter().rfind(|(name, _)| name.is_none()) {
            file.mode = Some(for_all);
            file.environments.values_mut().for_each(|own| own.mode = None);
        }
        for (name, mode) in
            options.modes.iter().filter_map(|(name, mode)| name.clone().zip(Some(*mode)))
        {
            file.environments.entry(name).or_default().mode = Some(mode);
        }
        Ok(Self {
            folder: absolute(folder),
            settings: options.selection.settings.clone(),
            watches: !(options.no_watch || options.once || is_bundle || file.watch == Some(false)),
            file,
        })
    }

    /// The console that the format of the log calls for.
    pub(super) fn console(&self, text: &'static dyn Console) -> &'static dyn Console {
        if self.file.log_format == Some(LogFormat::Json) { &JsonLog } else { text }
    }

    pub(super) fn start_log(&self, console: &'static dyn Console) {
        start_log(console, self.file.log.clone().unwrap_or_default());
    }

    /// The host of the environment at `address`, on this thread.
    pub(super) fn engine(
        &self,
        address: &str,
        console: &'static dyn Console,
    ) -> Result<EngineConfig, Error> {
        let (file, mut config) = (&self.file, EngineConfig::default());
        config.desired = DesiredState {
            here: Location { address: address.to_owned(), candidate: None },
            named: file.features.clone(),
            choices: file.choices(),
            isolated: file.isolate.iter().cloned().collect(),
            max_restarts: file.max_restarts.unwrap_or(10),
            is_strict: file.strict,
            watches: self.watches,
            ..DesiredState::default()
        };
        (config.folders.folders, config.folders.sources) =
            (vec![self.folder.clone()], file.sources(&self.settings)?);
        (config.runtime.stop_timeout, config.runtime.watchdog) =
            (file.stop_timeout.0, file.watchdog.0);
        if let Some(detail) = file.trace {
            config.runtime.tracer = Some(Box::new(move |entries| console.trace(entries, detail)));
        }
        config.runtime.measures_time = file.dashboard.or(file.metrics).is_some();
        let checkpoint = file.checkpoint.map_or(DEFAULT_CHECKPOINT, |own| own.0);
        config.state = file.state.clone().map(|folder| StateOptions { folder, checkpoint });
        config.libraries.copies.clone_from(&file.copies);
        config.libraries.isolator = Some(Box::new(Isolation {
            timeouts: Timeouts::new(file.isolate_timeout.map(|own| own.0), file.watchdog.0),
            copies: file.copies.clone(),
            scratch: None,
            controller: config.controller(),
        }));
        Ok(config)
    }

    pub(super) fn cluster(&self, console: &'static dyn Console) -> ClusterOptions {
        ClusterOptions {
            mode: self.file.mode.unwrap_or_default(),
            modes: self.file.per_environment(|own| own.mode),
            instances: self.file.per_environment(|own| own.instances),
            call_timeout: self.file.call_timeout.0,
            has_dashboard: self.file.dashboard.is_some(),
            host_options: serde_json::to_value(self).unwrap_or_default(),
            configure: configure_member(console),
        }
    }

    /// Crashes are remembered for each folder, since the same build may be fine in another. Only the
    /// first host does that: it restarts the others, and a marker would keep a build out of them all.
    pub(super) fn crash_markers(&self) -> Option<PathBuf> {
        let markers = files::state_folder()?.join("plugyard/crashed");
        fs::create_dir_all(&markers).ok()?;
        let application =
            blake3::hash(self.folder.canonicalize().ok()?.as_os_str().as_encoded_bytes());
        Some(markers.join(&application.to_hex()[..16]))
    }
}

/// Describes the host of an environment that another has started.
pub(super) fn configure_member(console: &'static dyn Console) -> Configure {
    Arc::new(move |setup, address| {
        let setup = HostSetup::deserialize(setup)
            .map_err(|error| error!(Failed, "the flags cannot be passed on: {error}"))?;
        let console = setup.console(console);
        setup.start_log(console);
        logging::enter_environment(address);
        setup.engine(address, console)
    })
}
