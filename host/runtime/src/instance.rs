//! One instance of a feature, from its setup until it has been disposed. After that the instance is
//! *retired*.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use plugyard_common::Error;
use plugyard_common::catalog::PluginFile;
use plugyard_loader::LibraryGuard;
use plugyard_loader::activity::Label;
use plugyard_planner::config::{Schema, Settings};
use plugyard_planner::{Conflict, Launch};
use plugyard_protocol::Setting;

use crate::code::Code;
use crate::inbox::{Inbox, LinkCloser, ThreadLink};
use crate::process::Process;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Set up, or being set up, and not yet committed.
    Starting,
    Running,
    /// Told to stop, but still able to answer.
    Stopping,
    Retired,
}

/// Every row and every port leads to an instance, never to a feature by its id. So whatever a
/// retired instance has left behind fails, and cannot act for its successor.
pub(crate) struct Instance {
    pub(crate) file: Rc<PluginFile>,
    /// The ids of its required dependencies, and of the optional ones that are present.
    pub(crate) dependencies: Vec<String>,
    /// All of those, and those that live only in other environments.
    pub(crate) neighbours: Vec<Rc<PluginFile>>,
    /// Its place in setup order, which a reload passes on.
    pub(crate) rank: u64,
    /// The settings as they were when it was set up.
    pub(crate) settings: Rc<Settings>,
    pub(crate) schema: Rc<Schema>,
    /// The config that it was given.
    pub(crate) config: RefCell<Setting>,
    /// Whether it has used or asked about an optional dependency, and so must be set up again when one comes
    /// or goes.
    pub(crate) minds_optional: Cell<bool>,
    /// What stood in the way of its latest registration that failed.
    pub(crate) conflict: RefCell<Option<Conflict>>,
    /// The embedder reaches every service, and declares no events.
    pub(crate) is_embedder: bool,
    pub(crate) phase: Cell<Phase>,
    /// Why it is to fail, found while another feature was being set up.
    pub(crate) fault: RefCell<Option<Error>>,
    /// Each `Trait.method` that it implements and has not listed, until it is warned of.
    pub(crate) unlisted: RefCell<Vec<String>>,
    /// It is released when the instance is retired, since the library may keep a port in a static, and so
    /// keep this instance alive.
    pub(crate) guard: RefCell<Option<LibraryGuard>>,
    /// Weak, since the process keeps a port.
    process: Option<Weak<dyn Process>>,
    pub(crate) link: Arc<ThreadLink>,
    pub(crate) closer: LinkCloser,
    /// The row that gets the outcomes of the calls that it awaits.
    pub(crate) outcomes: Cell<Option<u64>>,
}

impl Instance {
    /// An instance that is about to be set up.
    pub(crate) fn new(launch: Launch, code: &Code, inbox: &Inbox, is_embedder: bool) -> Self {
        let Launch { file, dependencies, neighbours, settings, rank, .. } = launch;
        let (link, closer) = inbox.link(Label::new(file.id(), "setup").feature);
        Self {
            file,
            dependencies,
            neighbours,
            rank,
            settings,
            schema: code.schema.clone(),
            config: <_>::default(),
            minds_optional: <_>::default(),
            conflict: <_>::default(),
            is_embedder,
            phase: Phase::Starting.into(),
            fault: <_>::default(),
            unlisted: <_>::default(),
            guard: code.guard.clone().into(),
            process: code.process.as_ref().map(Rc::downgrade),
            link,
            closer,
            outcomes: <_>::default(),
        }
    }

    pub(crate) fn id(&self) -> &str {
        &self.file.manifest.id
    }

    pub(crate) fn label(&self, action: &str) -> &'static Label {
        Label::new(self.id(), action)
    }

    pub(crate) fn is_starting(&self) -> bool {
        self.phase.get() == Phase::Starting
    }

    #[inline]
    pub(crate) fn is_retired(&self) -> bool {
        self.phase.get() == Phase::Retired
    }

    /// Whether one of its futures or tasks is at work on a call.
    pub(crate) fn is_answering(&self) -> bool {
        self.link.load.answering.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn has_futures(&self) -> bool {
        self.link.load.futures.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn process(&self) -> Option<Rc<dyn Process>> {
        self.process.as_ref()?.upgrade()
    }

    /// Whether its process has ended. That is reported once, and not for each thing that it fails.
    pub(crate) fn is_dead(&self) -> bool {
        self.process.is_some() && self.process().is_none_or(|process| process.exit().is_some())
    }

    /// Notes that this instance has used or asked about the dependency `id`.
    pub(crate) fn consult(&self, id: &str) {
        if self.file.manifest.requires.iter().any(|edge| edge.optional && edge.id == id) {
            self.minds_optional.set(true);
        }
    }

    pub(crate) fn in_conflict(&self, conflict: Conflict, error: Error) -> Error {
        self.conflict.replace(Some(conflict));
        error
    }
}
