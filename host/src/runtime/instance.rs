//! One life of one feature, from its setup to its retirement.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use plugyard_api::Error;
use plugyard_protocol::Setting;

use super::Process;
use super::inbox::{Gate, Link};
use super::table::{Row, RowId};
use crate::catalog::PluginFile;
use crate::config::{Schema, Settings};
use crate::load::Pin;
use crate::load::activity::Label;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Set up, or being set up, and not yet committed.
    Starting,
    Running,
    /// Told to stop, but still able to answer.
    Stopping,
    Retired,
}

/// What stood in the way of a feature's registration, and may go when other features change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Objection {
    /// This feature has other types.
    From(String),
    /// Nobody has what it asked for.
    Absence,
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
    /// Whether it has made anything depend on which optional dependencies are there.
    pub(crate) minds_optional: Cell<bool>,
    pub(crate) objection: RefCell<Option<Objection>>,
    /// The embedder reaches every service, and declares no events.
    pub(super) is_embedder: bool,
    pub(super) phase: Cell<Phase>,
    /// Why it is to fail, found while another feature was being set up.
    pub(super) fault: RefCell<Option<Error>>,
    /// Each `Trait.method` that it implements and has not listed, until it is warned of.
    pub(super) unlisted: RefCell<Vec<String>>,
    pub(super) rows: RefCell<BTreeMap<RowId, Rc<Row>>>,
    /// Given up at retirement: the library may keep a port, and so this instance, in a static.
    pub(super) pin: RefCell<Option<Pin>>,
    /// Weak, since the process keeps a port.
    pub(super) process: Option<Weak<dyn Process>>,
    pub(super) link: Arc<Link>,
    pub(super) gate: Gate,
}

impl Instance {
    pub(crate) fn id(&self) -> &str {
        &self.file.manifest.id
    }

    pub(super) fn label(&self, action: &str) -> &'static Label {
        Label::new(self.id(), action)
    }

    pub(super) fn is_starting(&self) -> bool {
        self.phase.get() == Phase::Starting
    }

    #[inline]
    pub(super) fn is_retired(&self) -> bool {
        self.phase.get() == Phase::Retired
    }

    /// Whether its process has ended. That is reported once, and not for each thing that it fails.
    pub(super) fn is_dead(&self) -> bool {
        let has_ended = |process: &Weak<dyn Process>| {
            process.upgrade().is_none_or(|process| process.ending().is_some())
        };
        self.process.as_ref().is_some_and(has_ended)
    }

    /// Notes that this instance has used or asked about the dependency `id`.
    pub(super) fn consult(&self, id: &str) {
        if self.file.manifest.requires.iter().any(|edge| edge.optional && edge.id == id) {
            self.minds_optional.set(true);
        }
    }

    pub(super) fn object(&self, objection: Objection, error: Error) -> Error {
        self.objection.replace(Some(objection));
        error
    }
}
