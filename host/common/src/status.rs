//! How a host is doing. `plugyard` exports the types, and not the functions.

use std::fmt::{self, Display};
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::Problem;
use crate::catalog::PluginFile;
use crate::text::file_name;

/// A snapshot of how a host is doing, from `Host::status` or `Controller::status`. Any thread may use it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Every feature that the host has started or tried to, and that is still there, by id.
    pub features: Vec<FeatureStatus>,
    /// Every file that does not run although it is wanted, a refused new build too.
    pub skipped: Vec<Skipped>,
    /// Retired libraries that could not be unmapped.
    pub mapped: Vec<MappedLibrary>,
    /// Why the latest edit of the config is not in effect, if it is not.
    pub config_error: Option<String>,
    /// Who is keeping the main thread, if that has gone on for too long.
    pub stuck: Option<String>,
    /// This host's environment, those that it has started, and the other hosts on NATS. Only the command has them.
    pub environments: Vec<EnvironmentStatus>,
    /// Under `start`, what did not build the last time, and what the compiler said.
    pub build_error: Option<String>,
    /// Why the state on disk is behind, if writing it has failed.
    #[serde(default)]
    pub state_error: Option<String>,
    /// The kind and the facts of `config_error`, `stuck`, `build_error`, `state_error` and each disagreement.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// Whether it, or an environment that it has started, is yet to finish its boot.
    #[serde(default, rename = "booting")]
    pub is_booting: bool,
    /// Why it is not ready. It is empty once boot is over and every wanted feature runs, until a shutdown begins.
    #[serde(default)]
    pub not_ready: Vec<String>,
    /// How many events wait for their listeners, in all its environments.
    #[serde(default)]
    pub queued_events: u64,
}

/// How one environment, or one instance of it, is doing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct EnvironmentStatus {
    /// As in `main` or `pool/1`.
    pub name: String,
    /// `host`, `nats`, the mode in which the host has started it, or its kind in a browser. For another
    /// host on NATS it is `peer`.
    pub mode: String,
    /// As features see it in the topology. For a peer, its machine and its process there.
    pub address: String,
    /// Whether it is connected.
    #[serde(rename = "up")]
    pub is_up: bool,
    /// The id of its process, if it has one of its own.
    pub pid: Option<u32>,
    /// How many events it knows not to have reached an environment.
    pub lost_events: u64,
    /// How many events wait in it.
    #[serde(default)]
    pub queued_events: u64,
    /// The remote contracts on which it and another environment differ.
    pub disagreements: Vec<String>,
}

impl Status {
    /// The feature of this id.
    pub fn feature(&self, id: &str) -> Option<&FeatureStatus> {
        self.features.iter().find(|feature| feature.id == id)
    }
}

/// How one feature is doing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeatureStatus {
    /// Its id.
    pub id: String,
    /// Where it runs, as in `main` or `pool/1`.
    pub environment: String,
    /// The version that runs, or that was last tried.
    pub version: String,
    /// Whether it runs.
    pub state: State,
    /// 1 at first, and one more each time that it is reloaded or started again. 0 if it never ran.
    pub generation: u64,
    /// The file of that version.
    pub file: String,
    /// The id of its process, if it runs in one of its own.
    pub pid: Option<u32>,
    /// How many panics of it the host has caught, in all generations.
    pub panics: u64,
    /// The latest thing that went wrong since it was last started.
    pub last_error: Option<String>,
    /// The same, with its kind and its facts.
    #[serde(default)]
    pub problem: Option<Problem>,
    /// How many calls its futures are at work on. A reload waits for these.
    #[serde(default)]
    pub calls_answering: u64,
    /// How many calls it has made that have no answer yet.
    #[serde(default)]
    pub calls_awaiting: u64,
    /// How many futures it has on the main thread, those that answer calls included.
    #[serde(default)]
    pub futures: u64,
    /// Whether it is about to be reloaded or stopped, once the calls in progress have finished.
    #[serde(default, rename = "draining")]
    pub is_draining: bool,
    /// About how long its code has had the main thread, in all generations. Only a host that serves
    /// metrics or the dashboard measures that.
    #[serde(default)]
    pub main_thread_seconds: Option<f64>,
}

/// Whether a feature runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    /// It is being set up.
    Starting,
    /// It is healthy.
    Running,
    /// Its own setup, one of its phases or its `run` failed.
    Failed,
    /// Something that it requires does not run.
    Stopped,
    /// It was switched off.
    Disabled,
}

impl Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A plugin that does not run, and why.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Skipped {
    /// Its id, if its manifest could be read.
    pub id: Option<String>,
    /// Its version, if its manifest could be read.
    pub version: Option<String>,
    /// Its file.
    pub file: String,
    /// The chain of causes, one to a line, and usually a line of help.
    pub reason: String,
    /// The [kind](Problem::kind) of that reason.
    #[serde(default)]
    pub kind: String,
    /// Its [facts](Problem::facts).
    #[serde(default)]
    pub facts: Map<String, Value>,
}

impl Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = file_name(Path::new(&self.file));
        match (&self.id, &self.version) {
            (Some(id), Some(version)) => {
                write!(f, "skipped {id} {version} ({file})\n{}", self.reason)
            }
            _ => write!(f, "skipped {file}\n{}", self.reason),
        }
    }
}

/// A library that no running feature uses, but that is still mapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MappedLibrary {
    /// The id of its feature.
    pub id: String,
    /// Its version.
    pub version: String,
    /// The file that it was loaded from.
    pub file: String,
    /// Why it cannot be unmapped.
    pub reason: String,
    /// The [kind](Problem::kind) of that reason.
    #[serde(default)]
    pub kind: String,
    /// Its [facts](Problem::facts).
    #[serde(default)]
    pub facts: Map<String, Value>,
}

/// The entry of a feature that is about to be set up for the first time.
pub fn starting(file: &PluginFile, environment: &str) -> FeatureStatus {
    FeatureStatus {
        id: file.id().to_owned(),
        environment: environment.to_owned(),
        version: file.manifest.version.to_string(),
        state: State::Starting,
        generation: 0,
        file: file.path.display().to_string(),
        pid: None,
        panics: 0,
        last_error: None,
        problem: None,
        calls_answering: 0,
        calls_awaiting: 0,
        futures: 0,
        is_draining: false,
        main_thread_seconds: None,
    }
}

/// The entry of a plugin that does not run.
pub fn skipped_plugin(file: &PluginFile, problem: Problem) -> Skipped {
    let (id, version) = (file.id().to_owned(), file.manifest.version.to_string());
    Skipped { id: Some(id), version: Some(version), ..skipped_file(&file.path, problem) }
}

/// The entry of a file whose manifest cannot be read.
pub fn skipped_file(path: &Path, Problem { kind, message, facts }: Problem) -> Skipped {
    let file = path.display().to_string();
    Skipped { id: None, version: None, file, reason: message, kind, facts }
}

/// The entry of a library that stays mapped.
pub fn mapped(file: &PluginFile, problem: Problem) -> MappedLibrary {
    let Skipped { id, version, file, reason, kind, facts } = skipped_plugin(file, problem);
    let (id, version) = id.zip(version).unwrap_or_default();
    MappedLibrary { id, version, file, reason, kind, facts }
}
