//! `plugyard.toml`: the host's own settings, which flags beat.

use std::collections::BTreeMap;
use std::env;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, TryFromFloatSecsError};

use plugyard_cluster::Mode;
use plugyard_common::Error;
use plugyard_loader::Disk;
use plugyard_planner::config::{self, Origin, Sources};
use plugyard_project::{Bundle, HOST_FILE};
use plugyard_protocol::Setting;
use plugyard_runtime::DEFAULT_TIMEOUT;
use plugyard_runtime::logging::LogFilter;
use serde::{Deserialize, Serialize};

use super::options::{LogFormat, Selection, TraceDetail};

/// Paths are relative to the folder, and times are in seconds.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct HostFile {
    pub(super) features: Vec<String>,
    pub(super) config: Option<String>,
    pub(super) strict: bool,
    pub(super) watch: Option<bool>,
    pub(super) trace: Option<TraceDetail>,
    pub(super) log: Option<LogFilter>,
    pub(super) log_format: Option<LogFormat>,
    pub(super) state: Option<PathBuf>,
    pub(super) checkpoint: Option<Seconds>,
    pub(super) metrics: Option<SocketAddr>,
    pub(super) control: Option<PathBuf>,
    pub(super) copies: Option<PathBuf>,
    pub(super) dashboard: Option<SocketAddr>,
    pub(super) pages: Option<SocketAddr>,
    pub(super) stop_timeout: Seconds,
    pub(super) watchdog: Seconds,
    pub(super) isolate: Vec<String>,
    pub(super) isolate_timeout: Option<Seconds>,
    pub(super) max_restarts: Option<u32>,
    pub(super) call_timeout: Seconds,
    pub(super) mode: Option<Mode>,
    pub(super) environments: BTreeMap<String, Environment>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Environment {
    pub(super) mode: Option<Mode>,
    pub(super) instances: Option<u8>,
    candidate: Option<String>,
}

/// Five, unless the file says otherwise.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub(super) struct Seconds(pub(super) Duration);

impl Default for Seconds {
    fn default() -> Self {
        Self(DEFAULT_TIMEOUT)
    }
}

impl TryFrom<f64> for Seconds {
    type Error = TryFromFloatSecsError;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        Duration::try_from_secs_f64(seconds).map(Self)
    }
}

impl From<Seconds> for f64 {
    fn from(Seconds(time): Seconds) -> Self {
        time.as_secs_f64()
    }
}

impl HostFile {
    /// Reads it, and lays over it the defaults of a bundle, and then `selection`.
    pub(super) fn read(folder: &Path, selection: &Selection) -> Result<Self, Error> {
        let note = "\nnote: a feature's settings go in default.config.toml";
        let mut file: Self = config::read_typed(&Disk, &folder.join(HOST_FILE), note)?;
        for path in [&mut file.control, &mut file.copies, &mut file.state].into_iter().flatten() {
            *path = folder.join(&path);
        }
        let mut choices = Vec::new();
        if let Some(Bundle { defaults, .. }) = Bundle::read(folder)? {
            (file.features, file.config) = (defaults.features, defaults.config);
            choices.extend(defaults.choices);
        }
        for (name, candidate) in choices.into_iter().chain(selection.choices.clone()) {
            file.environments.entry(name).or_default().candidate = Some(candidate);
        }
        if !selection.features.is_empty() {
            file.features.clone_from(&selection.features);
        }
        file.config = selection.preset.clone().or(file.config);
        Ok(file)
    }

    pub(super) fn choices(&self) -> BTreeMap<String, String> {
        self.per_environment(|own| own.candidate.clone())
    }

    pub(super) fn per_environment<T>(
        &self,
        key: impl Fn(&Environment) -> Option<T>,
    ) -> BTreeMap<String, T> {
        self.environments.iter().filter_map(|(name, own)| Some((name.clone(), key(own)?))).collect()
    }

    /// Its preset, the process's variables, and these values of `--set`.
    pub(super) fn sources(&self, settings: &[(String, String)]) -> Result<Sources, Error> {
        let mut sources = Sources::default();
        sources.preset.clone_from(&self.config);
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        sources.add_variables(env::vars_os().map(|(name, value)| (text(name), text(value))));
        for (path, value) in settings {
            sources.assign(path, Setting::Text(value.clone()), Origin::Flag)?;
        }
        Ok(sources)
    }
}
