//! `plugyard.toml`: the host's own settings, which flags beat.

use std::collections::BTreeMap;
use std::env;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, TryFromFloatSecsError};

use plugyard_api::Error;
use plugyard_protocol::Setting;
use serde::{Deserialize, Serialize};

use super::args::{Level, Selection, Trace};
use super::bundle::Bundle;
use crate::config::{self, Origin, Sources};
use crate::fleet::Mode;

pub(super) const NAME: &str = "plugyard.toml";

/// Paths are relative to the folder, and times are in seconds.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct HostFile {
    features: Vec<String>,
    config: Option<String>,
    pub(super) strict: bool,
    pub(super) watch: Option<bool>,
    pub(super) trace: Option<Trace>,
    pub(super) log: Option<Level>,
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
        Self(crate::runtime::PATIENCE)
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
    /// In a bundle, with the defaults that it was built with.
    pub(super) fn read(folder: &Path) -> Result<Self, Error> {
        let mut file: Self = config::read_typed(&folder.join(NAME)).map_err(|error| {
            let is_unknown = error.to_string().contains("unknown key\nhelp: choose");
            let note = if is_unknown {
                "\nnote: a feature's settings go in default.config.toml"
            } else {
                ""
            };
            Error::new(error.kind(), format_args!("{error}{note}"))
        })?;
        for path in [&mut file.control, &mut file.copies].into_iter().flatten() {
            *path = folder.join(&path);
        }
        if let Some(Bundle { defaults, .. }) = Bundle::read(folder)? {
            (file.features, file.config) = (defaults.features, defaults.config);
            for (name, candidate) in defaults.choices {
                file.environments.entry(name).or_default().candidate = Some(candidate);
            }
        }
        Ok(file)
    }

    pub(super) fn named(&self, flags: &Selection) -> Vec<String> {
        if flags.feature.is_empty() { &self.features } else { &flags.feature }.clone()
    }

    pub(super) fn choices(&self, flags: &Selection) -> BTreeMap<String, String> {
        let own = self
            .environments
            .iter()
            .filter_map(|(name, own)| Some((name.clone(), own.candidate.clone()?)));
        own.chain(flags.choose.iter().cloned()).collect()
    }

    pub(super) fn sources(&self, flags: &Selection) -> Result<Sources, Error> {
        let mut sources = Sources::default();
        sources.preset = flags.config.clone().or(self.config.clone());
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        sources.add_variables(env::vars_os().map(|(name, value)| (text(name), text(value))));
        for (path, value) in &flags.set {
            sources.assign(path, Setting::Text(value.clone()), Origin::Flag)?;
        }
        Ok(sources)
    }
}
