//! The threads that the host runs for features.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use plugyard_abi::{Buffer, Job, Status};
use plugyard_api::{Error, ErrorKind};
use plugyard_protocol::{MAX_PAYLOAD, check};

use super::inbox::FinishNotice;
use super::instance::{Instance, Phase};
use super::queue::Done;
use super::table::{ItemId, Row};
use super::{Chore, Runtime};
use crate::load::Pin;
use crate::load::activity::{self, Label};
use crate::text::error;

thread_local! {
    /// Set first, and so dropped last: the plugin's own thread-locals may still call the main
    /// thread as they go, which must not be stuck in `join` by then.
    static NOTICE: Cell<Option<FinishNotice>> = const { Cell::new(None) };
}

/// What becomes of a task's result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A failure is logged.
    Errand,
    /// A failure stops the feature.
    Run,
    /// A hook waits for it.
    Awaited,
    /// It has ignored the signal to stop, and is waited for no more.
    Abandoned,
}

struct Task {
    owner: Rc<Instance>,
    label: &'static Label,
    purpose: Purpose,
    thread: JoinHandle<(Status, Buffer)>,
    /// Held until the thread is joined, by when its thread-locals are gone too.
    pin: Option<Pin>,
}

#[derive(Default)]
pub(super) struct Tasks {
    running: HashMap<u64, Task>,
    results: HashMap<u64, Result<Buffer, Error>>,
    /// What to call when a task has returned.
    sequels: HashMap<u64, Weak<Row>>,
    last: u64,
}

impl Runtime {
    pub(super) fn spawn(&self, owner: &Rc<Instance>, job: Job) -> Result<u64, Error> {
        let cause = self.stack.labels().next_back().map_or("the embedder", |label| label.action);
        let label = owner.label(&format!("a task of {cause}"));
        let mut tasks = self.tasks.borrow_mut();
        tasks.last += 1;
        let (id, notice) = (tasks.last, self.inbox.finish_notice(tasks.last));
        drop(tasks);
        let thread = thread::Builder::new().name(owner.id().to_owned()).spawn(move || {
            NOTICE.set(Some(notice));
            activity::set(Some(label));
            let mut reply = Buffer::default();
            let status = reply.fill(MAX_PAYLOAD, |reply| job.run(reply));
            (status, reply)
        });
        let thread =
            thread.map_err(|error| error!(Failed, "a thread cannot be started: {error}"))?;
        let (owner, pin) = (owner.clone(), owner.pin.borrow().clone());
        self.tasks
            .borrow_mut()
            .running
            .insert(id, Task { owner, label, purpose: Purpose::Errand, thread, pin });
        Ok(id)
    }

    pub(super) fn assign(&self, task: u64, purpose: Purpose) {
        if let Some(task) = self.tasks.borrow_mut().running.get_mut(&task) {
            task.purpose = purpose;
        }
    }

    /// Has `row` called between two events, once the task has returned.
    pub(super) fn follow_task(&self, task: u64, row: &Rc<Row>) {
        self.tasks.borrow_mut().sequels.insert(task, Rc::downgrade(row));
    }

    pub(super) fn await_task(&self, id: u64) -> Result<Buffer, Error> {
        let describe =
            |task: &Task| (task.label, task.owner.process.as_ref().and_then(Weak::upgrade));
        let (label, process) = self.tasks.borrow().running.get(&id).map(describe).unzip();
        let has_returned = || !self.tasks.borrow().running.contains_key(&id);
        self.stack.awaiting(label, || {
            if let Some(process) = process.flatten() {
                self.serve_until(Instant::now().checked_add(process.patience()), has_returned);
                if !has_returned() {
                    process.give_up();
                }
            }
            self.serve_until(None, has_returned);
        });
        let result = self.tasks.borrow_mut().results.remove(&id);
        result.unwrap_or_else(|| Err(error!(NotFound, "there is no task number {id}")))
    }

    /// Joins a task whose job has returned.
    pub(super) fn collect(&self, id: u64) {
        let Some(Task { owner, label, purpose, thread, pin }) =
            self.tasks.borrow_mut().running.remove(&id)
        else {
            return;
        };
        let joined = self.stack.awaiting(Some(label), || thread.join());
        let (status, reply) = joined.unwrap_or((Status::PANICKED, Buffer::default()));
        let result = check(status, &reply).map(|()| reply).map_err(|error| {
            self.failure(
                owner.id(),
                &error,
                format!("{} failed in {}: {error}", label.feature, label.action),
            )
        });
        if let Some(sequel) = self.tasks.borrow_mut().sequels.remove(&id) {
            self.enqueue(label.feature, ItemId::MAX, Buffer::default(), Done::Feature(sequel));
        }
        let is_wanted = matches!(owner.phase.get(), Phase::Starting | Phase::Running);
        match (purpose, result) {
            (Purpose::Awaited, result) => drop(self.tasks.borrow_mut().results.insert(id, result)),
            (_, Ok(_)) => {}
            (_, Err(_)) if owner.is_dead() => {}
            (Purpose::Run, Err(error)) if is_wanted => {
                self.add_chore(Chore::RunFailed(Rc::downgrade(&owner), error.to_string()))
            }
            // Being turned away by the host is how a busy worker learns that it is to stop.
            (_, Err(error))
                if !is_wanted && error.to_string().contains(&owner.link.stopped().to_string()) => {}
            (_, Err(error)) => {
                if pin.is_none() || error.direct_kind() != ErrorKind::Panicked {
                    log::error!(target: owner.id(), "{error}");
                }
                self.board
                    .update(owner.id(), |feature| feature.last_error = Some(error.to_string()));
            }
        }
    }

    /// Whether a task that is still waited for has yet to return.
    pub(crate) fn has_tasks(&self) -> bool {
        self.has_task(|task| task.purpose != Purpose::Abandoned)
    }

    pub(super) fn awaits_task_of(&self, id: &str) -> bool {
        self.has_task(|task| task.purpose == Purpose::Awaited && task.owner.id() == id)
    }

    /// Waits for the tasks of features that have been told to stop. Returns whether there were any.
    pub(super) fn wait_for_stopping(&self) -> bool {
        let is_due = |task: &Task| {
            task.owner.phase.get() == Phase::Stopping && task.purpose != Purpose::Abandoned
        };
        if !self.has_task(is_due) {
            return false;
        }
        let timeout = self.stop_timeout;
        self.serve_until(Instant::now().checked_add(timeout), || !self.has_task(is_due));
        for task in self.tasks.borrow_mut().running.values_mut().filter(|task| is_due(task)) {
            task.purpose = Purpose::Abandoned;
            let Label { feature, action } = task.label;
            log::warn!(
                target: "plugyard",
                "{feature} did not stop within {timeout:?}, so {action} is left running\n\
                 help: a task should return once `handle.is_stopping()`"
            );
        }
        true
    }

    fn has_task(&self, is_meant: impl Fn(&Task) -> bool) -> bool {
        self.tasks.borrow().running.values().any(is_meant)
    }
}
