//! The threads that the host runs for features.

use std::collections::HashMap;
use std::rc::Rc;
use std::thread::{self, JoinHandle};

use plugyard_abi::{Buffer, Job, Status};
use plugyard_api::internal::{MAX_PAYLOAD, check};
use plugyard_api::{Error, ErrorKind};

use super::instance::{Instance, Phase};
use super::{Chore, Runtime};
use crate::load::Pin;
use crate::load::activity::{self, Label};
use crate::text::error;

/// What becomes of a task's result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A failure is logged.
    Errand,
    /// A failure stops the feature.
    Run,
    /// A hook waits for it.
    Awaited,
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
    last: u64,
}

impl Runtime {
    pub(super) fn spawn(&self, owner: &Rc<Instance>, job: Job) -> Result<u64, Error> {
        let cause = self.stack.borrow().last().map_or("the embedder", |label| label.action);
        let label = owner.label(&format!("a task of {cause}"));
        let mut tasks = self.tasks.borrow_mut();
        tasks.last += 1;
        let (id, notice) = (tasks.last, self.inbox.finish_notice(tasks.last));
        drop(tasks);
        let thread = thread::Builder::new().name(owner.id().to_owned()).spawn(move || {
            activity::set(Some(label));
            let mut reply = Buffer::default();
            let status = reply.fill(MAX_PAYLOAD, |reply| job.run(reply));
            notice();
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

    pub(super) fn await_task(&self, id: u64) -> Result<Buffer, Error> {
        let label = self.tasks.borrow().running.get(&id).map(|task| task.label);
        let outer = self.watchdog.enter(label);
        self.serve_until(None, || !self.tasks.borrow().running.contains_key(&id));
        self.watchdog.enter(outer);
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
        let outer = self.watchdog.enter(Some(label));
        let (status, reply) = thread.join().unwrap_or((Status::PANICKED, Buffer::default()));
        self.watchdog.enter(outer);
        let result = check(status, &reply).map(|()| reply).map_err(|error| {
            self.failure(
                owner.id(),
                error.kind(),
                format!("{} failed in {}: {error}", label.feature, label.action),
            )
        });
        let is_wanted = matches!(owner.phase.get(), Phase::Starting | Phase::Running);
        match (purpose, result) {
            (Purpose::Awaited, result) => drop(self.tasks.borrow_mut().results.insert(id, result)),
            (_, Ok(_)) => {}
            (Purpose::Run, Err(error)) if is_wanted => {
                self.add_chore(Chore::RunFailed(Rc::downgrade(&owner), error.to_string()))
            }
            // Being turned away by the host is how a busy worker learns that it is to stop.
            (_, Err(error))
                if !is_wanted && error.to_string().contains(&owner.link.stopped().to_string()) => {}
            (_, Err(error)) => {
                if pin.is_none() || error.kind() != ErrorKind::Panicked {
                    log::error!(target: owner.id(), "{error}");
                }
                self.board
                    .update(owner.id(), |feature| feature.last_error = Some(error.to_string()));
            }
        }
    }

    /// Whether a task of a live feature has yet to return.
    pub(crate) fn has_tasks(&self) -> bool {
        self.has_task_of(|owner| !owner.is_retired())
    }

    pub(super) fn has_task_of(&self, is_meant: impl Fn(&Rc<Instance>) -> bool) -> bool {
        self.tasks.borrow().running.values().any(|task| is_meant(&task.owner))
    }
}
