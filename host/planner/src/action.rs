//! What the planner orders.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::rc::Rc;

use plugyard_common::catalog::{Digest, PluginFile};
use plugyard_common::status::{Skipped, State};
use plugyard_common::{Error, Problem};

use crate::config::Settings;
use crate::input::{SavedState, StatePolicy};
use crate::notice::Notice;
use crate::resolve::Layout;

/// An order for the driver. Those that have an [`Outcome`](crate::Outcome) come first here, and the
/// planner goes no further until it has that.
#[derive(Debug)]
pub enum Action {
    /// Read the folders and the config files.
    Scan(ScanOrder),
    /// Work out the digests of these files.
    Hash(Vec<Rc<PluginFile>>),
    /// Load these builds, unless they have been loaded since `Begin`.
    Load(Vec<(Rc<PluginFile>, Digest)>),
    /// Compare what each running feature was set up with to what it would get now.
    Inspect,
    /// Stop these features, which are in setup order and have no successor for now.
    Stop(Vec<String>),
    /// Stop these features to make way for these launches, and hold calls to them until `Resume`.
    /// If a launch has no valid config, or its state is wanted and cannot be saved, stop nothing.
    Suspend(Vec<String>, Vec<Launch>),
    /// Set these up, in order. `Commit` or `Abort` follows.
    SetUp(Vec<Launch>),
    /// Unmap the libraries that are no longer used.
    Unload,

    /// Features are about to change, under these settings. Hold events back until `Publish`.
    Begin(Rc<Settings>),
    /// Make what has just been set up a part of the application.
    Commit,
    /// Undo what has just been set up.
    Abort,
    /// Let the calls through that `Suspend` has held.
    Resume,
    /// Have these environments running.
    Environments(Layout),
    /// Forget that these builds have crashed the process.
    ForgetCrashes(Vec<Rc<PluginFile>>),
    /// Change one feature's status at once.
    Status(StatusChange),
    /// Tell the operator.
    Log(Notice),
    /// The change is over, and this is how things stand.
    Publish(Report),
    /// Answer the request.
    Reply(Result<(), Error>),
}

/// What a scan needs to know of the one before.
#[derive(Debug)]
pub struct ScanOrder {
    /// These are to be read again, whether or not they seem to have changed.
    pub unsettled: Vec<PathBuf>,
    /// In the place of one of these, a file that is not a plugin counts as broken.
    pub running: Vec<Rc<PluginFile>>,
    /// The settings in effect.
    pub settings: Rc<Settings>,
}

/// Everything that one instance is started with.
#[derive(Clone, Debug)]
pub struct Launch {
    /// Its build.
    pub file: Rc<PluginFile>,
    /// The digest of that.
    pub digest: Digest,
    /// Where its code comes from.
    pub kind: LaunchKind,
    /// The ids of its dependencies in this environment.
    pub dependencies: Vec<String>,
    /// The files of those, and of the dependencies that live only in other environments.
    pub neighbours: Vec<Rc<PluginFile>>,
    /// What its config is made from.
    pub settings: Rc<Settings>,
    /// Whether it is to get the state of its predecessor.
    pub policy: StatePolicy,
    /// That state. It is filled in for `SetUp`, as is the rank. If there is none to keep, a host with
    /// state on disk uses that.
    pub state: Option<SavedState>,
    /// Its place in setup order, which a reload passes on. The first is 1.
    pub rank: u64,
}

impl Launch {
    /// The launch of a feature that comes before all others, and that no plan knows of.
    pub fn first(file: PluginFile) -> Self {
        let (digest, file) = (Digest::from_bytes([0; _]), Rc::new(file));
        let (kind, policy) = (LaunchKind::NewBuild, StatePolicy::Drop);
        let (dependencies, neighbours, settings, state, rank) = Default::default();
        Self { file, digest, kind, dependencies, neighbours, settings, policy, state, rank }
    }
}

/// Why a feature is launched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LaunchKind {
    /// It has been loaded for this.
    NewBuild,
    /// The running build is set up again, with other settings or dependencies.
    NewInputs,
    /// The running build is put back after a failed swap.
    Restore,
}

/// A change to one feature's status.
#[derive(Debug)]
pub enum StatusChange {
    /// This build is about to be set up, which may never return. It has had so many generations.
    Starting(Rc<PluginFile>, u64),
    /// This build runs, as this generation.
    Running(Rc<PluginFile>, u64),
    /// This feature has a problem.
    Failed(String, Problem),
    /// It no longer has that problem.
    Recovered(String, Problem),
}

/// How things stand after a change.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Every feature to show, by id.
    pub features: Vec<FeatureReport>,
    /// Every file that is wanted and does not run.
    pub skipped: Vec<Skipped>,
    /// Why the latest edit of the config is not in effect, if it is not.
    pub config_problem: Option<Problem>,
    /// The features that are wanted and do not run, and the files that may hold others.
    pub missing: Vec<String>,
}

/// How one feature stands.
#[derive(Clone, Debug)]
pub struct FeatureReport {
    /// The build that runs, or that was last tried.
    pub file: Rc<PluginFile>,
    /// Whether it runs.
    pub state: State,
    /// How often it has been started.
    pub generation: u64,
    /// Why a build of it is skipped.
    pub problem: Option<Problem>,
}

/// The actions that the driver has yet to take.
pub(crate) type Actions = VecDeque<Action>;
