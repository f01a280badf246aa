//! Describes an engine, and makes it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use plugyard_common::Error;
use plugyard_loader::platform::Watcher;
use plugyard_planner::DesiredState;

use crate::controller::Controller;
use crate::driver::Driver;
use crate::engine::{Engine, Owner};
use crate::executor::{Executor, LayoutListener};
use crate::folders::{FolderOptions, FolderReader};
use crate::libraries::{Libraries, LibraryOptions};
use crate::mailbox::Mailbox;
use crate::runtime::{Runtime, RuntimeOptions};
use crate::state::{StateOptions, StateStore};
use crate::status::SharedStatus;

/// All that an [`Engine`] is made from. It is to run on the thread that made this.
pub struct EngineConfig {
    /// What is to run.
    pub desired: DesiredState,
    /// Where to find it.
    pub folders: FolderOptions,
    /// How to load it.
    pub libraries: LibraryOptions,
    /// How to run it.
    pub runtime: RuntimeOptions,
    /// Where to keep state across restarts. Whoever sets it has claimed the folder.
    pub state: Option<StateOptions>,
    /// Each is told of each plan's environments, before any of the plan is carried out.
    pub on_layout: Vec<LayoutListener>,
    mailbox: Mailbox<dyn Owner>,
    status: Arc<SharedStatus>,
}

impl Default for EngineConfig {
    fn default() -> Self {
        let (desired, folders, libraries, runtime, state, on_layout, status) = Default::default();
        Self {
            desired,
            folders,
            libraries,
            runtime,
            state,
            on_layout,
            mailbox: Mailbox::new(),
            status,
        }
    }
}

impl EngineConfig {
    /// A way to the engine from other threads.
    pub fn controller(&self) -> Controller {
        Controller { sender: self.mailbox.sender.clone(), status: self.status.clone() }
    }

    /// An engine that has read its folders, and runs nothing yet.
    pub fn prepare(self) -> Result<Engine, Error> {
        let watcher = self.desired.watches.then(|| watcher(self.controller()));
        let Self { mut desired, folders, libraries, runtime, state, on_layout, mailbox, status } =
            self;
        desired.has_environments = !on_layout.is_empty();
        let (here, notifier) = (desired.here.clone(), mailbox.sender.notifier.clone());
        let runtime = Rc::new(Runtime::new(runtime, here.clone(), status.clone(), notifier));
        let linked = libraries.linked.iter().map(|(file, _)| file.clone()).collect();
        let open =
            |own| StateStore::open(&own, &here.address, runtime.stopper.clone(), status.clone());
        let executor = Executor {
            state: state.map(open).transpose()?,
            runtime: runtime.clone(),
            folders: FolderReader::new(folders, linked, here.name(), watcher)?,
            libraries: Libraries::new(libraries, desired.isolated.clone()),
            status,
            on_layout,
            here,
            pending: Vec::new(),
        };
        Ok(Engine { driver: Driver::new(desired, executor)?, runtime, mailbox, embedder: None })
    }
}

/// Any number of changes before the engine gets to them are one rescan.
fn watcher(controller: Controller) -> Watcher {
    let is_pending = Arc::new(AtomicBool::new(false));
    Watcher::new(move || {
        if !is_pending.swap(true, Ordering::AcqRel) {
            let is_pending = is_pending.clone();
            controller.send(move |engine| {
                is_pending.swap(false, Ordering::AcqRel);
                engine.driver.rescan();
            });
        }
    })
}
