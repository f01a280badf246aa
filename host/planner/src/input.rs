//! What the planner is told.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use plugyard_abi::Buffer;
use plugyard_common::catalog::{Catalog, Digest, LoadError, PluginFile};
use plugyard_common::process::Exit;
use plugyard_common::{Error, Problem};
use plugyard_protocol::Setting;

use crate::config::Settings;

/// What a feature has saved with `keep_state`. The planner never looks inside.
pub type SavedState = Rc<Buffer>;

/// Something that has happened, or that somebody asks for.
#[derive(Debug)]
pub enum Input {
    /// It is answered with an `Action::Reply`.
    Request(Request),
    /// Something in the folders may have changed. If Cargo made the change, it took this long.
    FilesChanged(Option<Duration>),
    /// The `run` of this running feature has failed.
    RunFailed(String, Error),
    /// The process of this running feature has ended.
    Exited(String, Exit),
    /// The time of `Planner::next_wake` has come.
    Timeout,
    /// Somebody wants an exact status, so what would be looked at a little later is looked at now.
    Refresh,
    /// The result of the latest action.
    Outcome(Outcome),
}

/// What an operator or an embedder asks for.
#[derive(Debug)]
pub enum Request {
    /// Start the application.
    Boot,
    /// Reload these features together, whether or not their files have changed.
    Reload(Vec<String>, StatePolicy),
    /// Start a feature that is disabled, has failed, or is a fixture.
    Enable(String),
    /// Stop a feature and its dependents.
    Disable(String),
    /// Want only these features, with these settings, as if the host had been started so.
    Select(Vec<String>, Settings),
}

/// What becomes of a feature's state when it is set up again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatePolicy {
    /// The new instance gets it.
    Keep,
    /// The new instance starts afresh.
    Drop,
}

/// The result of an action. Each variant names the action that it answers.
#[derive(Debug)]
pub enum Outcome {
    /// Of `Scan`.
    Scanned(Box<Scan>),
    /// Of `Hash`: each file's digest, or `None` while it is being written.
    Hashed(Vec<(Rc<PluginFile>, Option<Digest>)>),
    /// Of `Load`: the builds that could not be loaded.
    Loaded(Vec<(Rc<PluginFile>, LoadError)>),
    /// Of `Inspect`: the running features of which there is anything to say.
    Inspected(Vec<(String, Observation)>),
    /// Of `Stop`: each feature, and what it has saved.
    Stopped(Vec<(String, Option<SavedState>)>),
    /// Of `Suspend`: the same, or else why nothing has been stopped.
    Suspended(Result<Vec<(String, Option<SavedState>)>, Failure>),
    /// Of `SetUp`: the features that are ready, in order, and those that failed. A feature that
    /// requires one of those is in neither list.
    SetUp(Vec<Started>, Vec<Failure>),
    /// Of `Unload`: how many retired libraries are still mapped.
    Unloaded(usize),
}

/// What the folders hold.
#[derive(Debug, Default)]
pub struct Scan {
    /// The plugins, and the files that should be plugins and are not.
    pub catalog: Catalog,
    /// The broken files and the config files that somebody is still writing.
    pub being_written: Vec<PathBuf>,
    /// `None` while a config file is being written.
    pub settings: Option<SettingsScan>,
    /// Why an edit of the host's own file is not in effect.
    pub host_file_problem: Option<Problem>,
    /// Whether a change may go unreported, so that the folders have to be polled.
    pub needs_polling: bool,
}

/// What the config files say.
#[derive(Debug)]
pub struct SettingsScan {
    /// The settings, or why there are none.
    pub settings: Result<Settings, Error>,
    /// Whether a file of the settings in effect is gone or empty.
    pub has_lost_file: bool,
}

/// What only the runtime knows of a running feature.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Observation {
    /// Whether it has used or asked about an optional dependency, and so must be set up again when one comes
    /// or goes.
    pub minds_optional: bool,
    /// How the config that it would get now differs from the one that it has.
    pub config: Option<ConfigDrift>,
}

/// The config that a running feature would get now.
#[derive(Clone, Debug, PartialEq)]
pub enum ConfigDrift {
    /// It would get this one.
    Changed(Setting),
    /// The settings make none.
    Invalid,
}

/// A feature that has been set up, and has been through every phase.
#[derive(Debug)]
pub struct Started {
    /// Its id.
    pub id: String,
    /// Those of its planned dependencies that were there.
    pub dependencies: Vec<String>,
}

/// A feature that failed to start by its own fault.
#[derive(Clone, Debug)]
pub struct Failure {
    /// Its id.
    pub id: String,
    /// What went wrong.
    pub error: Error,
    /// What stood in its way, if that was the other features.
    pub conflict: Option<Conflict>,
}

/// What stood in the way of a feature's registration, and may go when other features change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// This feature has other types.
    With(String),
    /// Nobody has what it asked for.
    Missing,
}
