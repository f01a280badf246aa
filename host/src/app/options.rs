//! How an application is to run. Whatever is set here beats `plugyard.toml`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use plugyard_cluster::Mode;
use plugyard_runtime::logging::LogFilter;
use serde::{Deserialize, Serialize};

/// What to run of a folder, and with which settings.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Selection {
    /// With any, only these features and what they require run.
    pub features: Vec<String>,
    /// The preset to lay over the default one.
    pub preset: Option<String>,
    /// Dotted paths and their values, as with `--set`.
    pub settings: Vec<(String, String)>,
    /// The one environment to run, as in `pool` or `pool/3`, in place of all of them.
    pub environment: Option<String>,
    /// Contextual environments, and the candidate for each.
    pub choices: Vec<(String, String)>,
    /// For a [`Plan`](super::Plan), the program that is to run the folder.
    pub program: Option<crate::Interface>,
}

/// The flags of `plugyard run`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// What to run.
    pub selection: Selection,
    /// Ends the application when boot is over, the queue is empty and every task has returned.
    pub once: bool,
    /// Makes any skipped or failed feature fatal.
    pub strict: bool,
    /// Leaves changes to the folder unnoticed.
    pub no_watch: bool,
    /// The features that get a process of their own.
    pub isolate: Vec<String>,
    /// How the environment of each name runs, or with no name how all do.
    pub modes: Vec<(Option<String>, Mode)>,
    /// The URL of a NATS server on which to find the other environments, and the application's name there.
    pub nats: Option<(String, String)>,
    /// Whether and where to serve the dashboard.
    pub dashboard: Dashboard,
    /// Opens the dashboard in a browser, or the page of a selected feature.
    pub open: bool,
    /// Where to serve browser environments, if not on a free port of loopback.
    pub pages: Option<SocketAddr>,
    /// The path of the control socket, if it is not to be found from the folder.
    pub control: Option<PathBuf>,
    /// Where to keep private copies of the libraries, if not in the temporary folder.
    pub copies: Option<PathBuf>,
    /// With this, the console gets a trace of each boot and reload.
    pub trace: Option<TraceDetail>,
    /// Which log records to show.
    pub log: Option<LogFilter>,
    /// How to show them.
    pub log_format: Option<LogFormat>,
    /// The folder that keeps the features' state across restarts.
    pub state: Option<PathBuf>,
    /// How often to write that state, if not every 30 seconds.
    pub checkpoint: Option<Duration>,
    /// Where to serve `/metrics`, `/healthz` and `/readyz`.
    pub metrics: Option<SocketAddr>,
}

/// How log records are shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LogFormat {
    /// By the console.
    #[default]
    Text,
    /// On standard error, where each line then is a JSON object. The console gets nothing.
    Json,
}

/// Whether and where to serve the dashboard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dashboard {
    /// Only if `plugyard.toml` gives it an address.
    #[default]
    IfConfigured,
    /// At that address, or else on a free port of loopback.
    On,
    /// At this address.
    At(SocketAddr),
    /// Not at all.
    Off,
}

/// How much of a trace to show.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TraceDetail {
    /// One line an action, nested by cause.
    Compact,
    /// With priorities and durations.
    Full,
}
