//! The host's status, kept where any thread can read it even while the main thread is stuck.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::{Mutex, MutexGuard};

use serde::{Deserialize, Serialize};

use super::Waker;
use crate::catalog::Skipped;
use crate::load::MappedLibrary;
use crate::sync::lock;

/// How a host is doing.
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
    /// This host's environment, and those that it has started. Only the command has them.
    pub(crate) environments: Vec<EnvironmentStatus>,
    /// Under `start`, what did not build the last time, and what the compiler said.
    pub(crate) build_error: Option<String>,
}

/// How one environment, or one instance of it, is doing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct EnvironmentStatus {
    /// As in `main` or `pool/1`.
    pub(crate) name: String,
    /// `host`, `nats`, the mode in which the host has started it, or its kind in a browser.
    pub(crate) mode: String,
    /// As features see it in the topology.
    pub(crate) address: String,
    /// Whether it is connected.
    #[serde(rename = "up")]
    pub(crate) is_up: bool,
    /// The id of its process, if it has one of its own.
    pub(crate) pid: Option<u32>,
    /// How many events it knows not to have reached an environment.
    pub(crate) lost_events: u64,
    /// The remote contracts on which it and another environment differ.
    pub(crate) disagreements: Vec<String>,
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
    pub(crate) pid: Option<u32>,
    /// How many panics of it the host has caught, in all generations.
    pub panics: u64,
    /// The latest thing that went wrong since it was last started.
    pub last_error: Option<String>,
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

#[derive(Default)]
pub(crate) struct Board {
    notes: Mutex<Notes>,
    /// Is woken when the notes, or what the folders hold, may have changed.
    pub(crate) readers: Waker,
}

#[derive(Debug, Default)]
pub(crate) struct Notes {
    pub(crate) features: BTreeMap<String, FeatureStatus>,
    pub(crate) skipped: Vec<Skipped>,
    pub(crate) mapped: Vec<MappedLibrary>,
    pub(crate) config_error: Option<String>,
    pub(crate) stuck: Option<String>,
}

impl Board {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Notes> {
        lock(&self.notes)
    }

    pub(crate) fn update(&self, id: &str, change: impl FnOnce(&mut FeatureStatus)) {
        self.lock().features.get_mut(id).map(change);
        self.readers.wake();
    }

    pub(crate) fn status(&self) -> Status {
        let Notes { features, skipped, mapped, config_error, stuck } = &*self.lock();
        Status {
            features: features.values().cloned().collect(),
            skipped: skipped.clone(),
            mapped: mapped.clone(),
            config_error: config_error.clone(),
            stuck: stuck.clone(),
            environments: Vec::new(),
            build_error: None,
        }
    }
}
