//! A host, as the options and `plugyard.toml` describe it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use plugyard_admin::ANYWHERE_LOCAL;
use plugyard_common::Error;
use plugyard_loader::platform::files;
use plugyard_planner::DesiredState;
use plugyard_planner::resolve::Location;
use plugyard_protocol::manifest::MAIN;
use plugyard_runtime::logging::LogFilter;
use plugyard_runtime::{DEFAULT_CHECKPOINT, EngineConfig, StateOptions};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::console::{Console, start_log};
use super::host_file::{HostFile, Seconds};
use super::json_log::JsonLog;
use super::options::{Dashboard, LogFormat, Options, TraceDetail};
use crate::facilities::Facilities;
use crate::facilities::member::Extension;

#[derive(Debug)]
pub(super) struct HostSetup {
    pub(super) folder: PathBuf,
    /// With the options laid over it.
    pub(super) file: HostFile,
    watches: bool,
}

/// What is shown, and how. Each environment is told.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Output {
    filter: LogFilter,
    format: LogFormat,
    trace: Option<TraceDetail>,
}

impl Output {
    /// The console that the format calls for.
    pub(super) fn console(&self, text: &'static dyn Console) -> &'static dyn Console {
        if self.format == LogFormat::Json { &JsonLog } else { text }
    }

    /// Starts the log, and makes the host of `config` show its traces.
    pub(super) fn start(&self, text: &'static dyn Console, config: &mut EngineConfig) {
        let console = self.console(text);
        start_log(console, self.filter.clone());
        if let Some(detail) = self.trace {
            config.runtime.tracer = Some(Box::new(move |entries| console.trace(entries, detail)));
        }
    }

    /// Does the same as `start` in an environment that another host has started.
    pub(super) fn extension(console: &'static dyn Console) -> Extension {
        Arc::new(move |output, config| {
            Self::deserialize(output).unwrap_or_default().start(console, config)
        })
    }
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
            watches: !(options.no_watch || options.once || is_bundle || file.watch == Some(false)),
            file,
        })
    }

    pub(super) fn output(&self) -> Output {
        let HostFile { log, log_format, trace, .. } = &self.file;
        Output {
            filter: log.clone().unwrap_or_default(),
            format: log_format.unwrap_or_default(),
            trace: *trace,
        }
    }

    /// The engine of the first host, on this thread.
    pub(super) fn engine(
        &self,
        Options { selection, .. }: &Options,
    ) -> Result<EngineConfig, Error> {
        let (file, mut config) = (&self.file, EngineConfig::default());
        let address = selection.environment.as_deref().unwrap_or(MAIN).to_owned();
        config.desired = DesiredState {
            here: Location { address, candidate: None },
            named: file.features.clone(),
            choices: file.choices(),
            isolated: file.isolate.iter().cloned().collect(),
            is_strict: file.strict,
            watches: self.watches,
            ..DesiredState::default()
        };
        (config.folders.folders, config.folders.sources) =
            (vec![self.folder.clone()], file.sources(&selection.settings)?);
        (config.runtime.stop_timeout, config.runtime.watchdog) =
            (file.stop_timeout.0, file.watchdog.0);
        config.runtime.measures_time = file.dashboard.or(file.metrics).is_some();
        let checkpoint = file.checkpoint.map_or(DEFAULT_CHECKPOINT, |own| own.0);
        config.state = file.state.clone().map(|folder| StateOptions { folder, checkpoint });
        config.libraries.copies.clone_from(&file.copies);
        Ok(config)
    }

    pub(super) fn facilities(
        &self,
        options: &Options,
        console: &'static dyn Console,
    ) -> Facilities {
        let (file, mut facilities) = (&self.file, Facilities::default());
        let Facilities { admin, cluster, project } = &mut facilities;
        let environment = options.selection.environment.as_deref();
        (cluster.is_wanted, cluster.stands_alone) =
            (true, environment.is_some() || options.nats.is_some());
        (cluster.mode, cluster.nats) = (file.mode.unwrap_or_default(), options.nats.clone());
        (cluster.modes, cluster.instances) =
            (file.per_environment(|own| own.mode), file.per_environment(|own| own.instances));
        (cluster.call_timeout, cluster.isolate_timeout) =
            (Some(file.call_timeout.0), file.isolate_timeout.map(|own| own.0));
        (cluster.max_restarts, cluster.has_dashboard) =
            (file.max_restarts, file.dashboard.is_some());
        cluster.extension = Some((Output::extension(console), json!(self.output())));

        (admin.control, admin.shares_folder) = (Some(file.control.clone()), options.nats.is_some());
        if file.control.is_none() {
            admin.on_control_failure = Some(Box::new(|error| console.warning(&error.to_string())));
        }
        (admin.dashboard, admin.metrics) = (file.dashboard, file.metrics);
        admin.pages =
            (environment.is_none_or(|own| own == MAIN) && !options.once).then_some(file.pages);

        // The dashboard offers every feature.
        project.builds_fixtures = file.dashboard.is_some();
        project.echo = Some(Arc::new(|text| console.compiler_output(text)));
        facilities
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
