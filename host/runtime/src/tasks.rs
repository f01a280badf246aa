//! The threads that the host runs for features.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use plugyard_abi::{Buffer, Job, Status};
use plugyard_common::{Error, ErrorKind, error};
use plugyard_loader::LibraryGuard;
use plugyard_loader::activity::{self, Label};
use plugyard_protocol::{MAX_PAYLOAD, check};

use crate::call::{CallId, Message, ReplyKind};
use crate::deferred::{Deferred, DeferredList};
use crate::inbox::{Inbox, MessageSender, WAS_TURNED_AWAY};
use crate::instance::{Instance, Phase};
use crate::invoker::{Invoker, failed_in};
use crate::table::Row;
use crate::waiter::Waiter;

thread_local! {
    /// Set first, and so dropped last: the plugin's own thread-locals may still call the main
    /// thread as they go, which must not be stuck in `join` by then.
    static NOTICE: Cell<Option<FinishNotice>> = const { Cell::new(None) };
}

/// Tells the main thread, when dropped, that this task can be joined.
struct FinishNotice(u64, MessageSender);

impl Drop for FinishNotice {
    fn drop(&mut self) {
        self.1.send(Message::TaskReturned(self.0));
    }
}

/// What becomes of a task's result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A failure is logged.
    Background,
    /// A failure stops the feature.
    Run,
    /// A hook waits for it.
    Awaited,
    /// It is the result of this call.
    Answers(CallId),
    /// It has ignored the signal to stop, and is waited for no more.
    Abandoned,
}

struct Task {
    owner: Rc<Instance>,
    label: &'static Label,
    purpose: Purpose,
    /// Gives the outcome, and whether the host has turned the thread away.
    thread: JoinHandle<(Status, Buffer, bool)>,
    /// Held until the thread is joined, by when its thread-locals are gone too.
    guard: Option<LibraryGuard>,
}

/// What is left to do for a task that has been joined.
pub(crate) struct Finished {
    pub(crate) feature: &'static str,
    /// To be called between two events.
    pub(crate) callback: Option<Weak<Row>>,
    pub(crate) answer: Option<(CallId, Result<Buffer, Error>)>,
}

pub(crate) struct Tasks {
    state: RefCell<TaskList>,
    invoker: Invoker,
    inbox: Rc<Inbox>,
    waiter: Waiter,
    deferred: DeferredList,
}

#[derive(Default)]
struct TaskList {
    running: HashMap<u64, Task>,
    results: HashMap<u64, Result<Buffer, Error>>,
    /// What to call when a task has returned.
    callbacks: HashMap<u64, Weak<Row>>,
    last: u64,
}

impl Tasks {
    pub(crate) fn new(
        invoker: Invoker,
        inbox: Rc<Inbox>,
        waiter: Waiter,
        deferred: DeferredList,
    ) -> Self {
        Self { state: RefCell::default(), invoker, inbox, waiter, deferred }
    }

    pub(crate) fn spawn(&self, owner: &Rc<Instance>, job: Job) -> Result<u64, Error> {
        let cause =
            self.invoker.stack.labels().next_back().map_or("the embedder", |label| label.action);
        let label = owner.label(&format!("a task of {cause}"));
        let mut tasks = self.state.borrow_mut();
        tasks.last += 1;
        let (id, notice) = (tasks.last, FinishNotice(tasks.last, self.inbox.sender().clone()));
        drop(tasks);
        let thread = thread::Builder::new().name(owner.id().to_owned()).spawn(move || {
            NOTICE.set(Some(notice));
            activity::set(Some(label));
            let mut reply = Buffer::default();
            let status = reply.fill(MAX_PAYLOAD, |reply| job.run(reply));
            (status, reply, WAS_TURNED_AWAY.get())
        });
        let thread =
            thread.map_err(|error| error!(Failed, "a thread cannot be started: {error}"))?;
        let (owner, guard) = (owner.clone(), owner.guard.borrow().clone());
        self.state
            .borrow_mut()
            .running
            .insert(id, Task { owner, label, purpose: Purpose::Background, thread, guard });
        Ok(id)
    }

    pub(crate) fn assign(&self, task: u64, purpose: Purpose) {
        if let Some(task) = self.state.borrow_mut().running.get_mut(&task) {
            task.purpose = purpose;
        }
    }

    /// Schedules `row` to be called between two events, once the task has returned.
    pub(crate) fn follow(&self, task: u64, row: &Rc<Row>) {
        self.state.borrow_mut().callbacks.insert(task, Rc::downgrade(row));
    }

    pub(crate) fn wait_for(&self, id: u64) -> Result<Buffer, Error> {
        let describe = |task: &Task| (task.label, task.owner.process());
        let (label, process) = self.state.borrow().running.get(&id).map(describe).unzip();
        let has_returned = || !self.state.borrow().running.contains_key(&id);
        self.invoker.stack.awaiting(label, || {
            if let Some(process) = process.flatten() {
                self.waiter.wait_until(Instant::now().checked_add(process.timeout()), has_returned);
                if !has_returned() {
                    process.give_up();
                }
            }
            self.waiter.wait_until(None, has_returned);
        });
        let result = self.state.borrow_mut().results.remove(&id);
        result.unwrap_or_else(|| Err(error!(NotFound, "there is no task number {id}")))
    }

    /// Joins a task whose job has returned.
    pub(crate) fn collect(&self, id: u64) -> Option<Finished> {
        let Task { owner, label, purpose, thread, guard } =
            self.state.borrow_mut().running.remove(&id)?;
        let joined = self.invoker.stack.awaiting(Some(label), || thread.join());
        let (status, reply, was_turned_away) =
            joined.unwrap_or((Status::PANICKED, Buffer::default(), false));
        let result = check(status, &reply).map(|()| reply);
        let result =
            result.map_err(|error| self.invoker.failure(owner.id(), failed_in(label, &error)));
        let is_wanted = matches!(owner.phase.get(), Phase::Starting | Phase::Running);
        let mut answer = None;
        match (purpose, result) {
            (Purpose::Answers(call), result) => answer = Some((call, result)),
            (Purpose::Awaited, result) => drop(self.state.borrow_mut().results.insert(id, result)),
            (_, Ok(_)) => {}
            (_, Err(_)) if owner.is_dead() => {}
            (Purpose::Run, Err(error)) if is_wanted => {
                self.deferred.borrow_mut().push(Deferred::RunFailed(Rc::downgrade(&owner), error))
            }
            // A busy worker learns that it is to stop when the host refuses its call, so that error is not a
            // failure.
            (_, Err(error))
                if !is_wanted && (was_turned_away || error.kind() == ErrorKind::Unavailable) =>
            {
                log::debug!(target: owner.id(), "{error}");
            }
            (_, Err(error)) => self.invoker.report(&owner, &error, guard.is_some()),
        }
        Some(Finished {
            feature: label.feature,
            callback: self.state.borrow_mut().callbacks.remove(&id),
            answer,
        })
    }

    /// Whether a task that is still waited for has yet to return.
    pub(crate) fn has_any(&self) -> bool {
        self.has_task(|task| task.purpose != Purpose::Abandoned)
    }

    pub(crate) fn awaits_one_of(&self, id: &str) -> bool {
        self.has_task(|task| task.purpose == Purpose::Awaited && task.owner.id() == id)
    }

    /// Waits for the tasks of features that have been told to stop. Returns whether there were any.
    pub(crate) fn wait_for_stopping(&self, timeout: Duration) -> bool {
        let is_due = |task: &Task| {
            task.owner.phase.get() == Phase::Stopping && task.purpose != Purpose::Abandoned
        };
        if !self.has_task(is_due) {
            return false;
        }
        self.waiter.wait_until(Instant::now().checked_add(timeout), || !self.has_task(is_due));
        for task in self.state.borrow_mut().running.values_mut().filter(|task| is_due(task)) {
            if let Purpose::Answers(call) = std::mem::replace(&mut task.purpose, Purpose::Abandoned)
            {
                let why = format!(
                    "{} did not finish within the `stop-timeout` of {timeout:?}",
                    task.label
                );
                self.inbox.sender().send(Message::Replied(
                    call,
                    ReplyKind::Result,
                    Status::UNAVAILABLE,
                    why.into(),
                ));
            }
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
        self.state.borrow().running.values().any(is_meant)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{inbox, instance, invoker};
    use crate::waiter::Serve;

    /// A waiter that only joins tasks, and answers nothing else.
    struct Joiner(Tasks);

    impl Serve for Joiner {
        fn serve_until(&self, deadline: Option<Instant>, is_done: &dyn Fn() -> bool) {
            while !is_done() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
                let mut select = crossbeam_channel::Select::new();
                self.0.inbox.channels()[0].add_to(&mut select);
                crate::inbox::wait(select, deadline);
                for message in self.0.inbox.messages() {
                    let Message::TaskReturned(task) = message else { continue };
                    self.0.collect(task);
                }
            }
        }
    }

    fn tasks() -> (Rc<Joiner>, Rc<Instance>) {
        let joiner = Rc::new_cyclic(|own: &Weak<Joiner>| {
            Joiner(Tasks::new(invoker(), inbox(), Waiter(own.clone()), Rc::default()))
        });
        let feature = instance("a", 0, &joiner.0.inbox);
        joiner.0.invoker.status.begin(plugyard_common::status::starting(&feature.file, "main"));
        (joiner, feature)
    }

    fn spawn(
        tasks: &Tasks,
        owner: &Rc<Instance>,
        purpose: Purpose,
        body: impl FnOnce() -> Result<(), Error> + Send + 'static,
    ) -> u64 {
        let task = tasks
            .spawn(owner, Job::new(|reply| plugyard_protocol::answer(reply, |_| body())))
            .unwrap();
        tasks.assign(task, purpose);
        task
    }

    #[test]
    fn a_failure_goes_to_whoever_waits_or_else_stops_a_run() {
        let (joiner, a) = tasks();
        let [awaited, _run] = [Purpose::Awaited, Purpose::Run]
            .map(|purpose| spawn(&joiner.0, &a, purpose, || Err(error!(Busy, "no"))));
        assert_eq!(joiner.0.wait_for(awaited).unwrap_err().kind(), ErrorKind::Busy);
        joiner.serve_until(None, &|| !joiner.0.has_any());
        assert!(matches!(joiner.0.deferred.borrow()[..], [Deferred::RunFailed(..)]));
    }

    #[test]
    fn at_a_stop_only_a_task_that_was_turned_away_fails_quietly() {
        for (is_turned_away, is_reported) in [(true, false), (false, true)] {
            let (joiner, a) = tasks();
            let link = a.link.clone();
            a.phase.set(Phase::Stopping);
            // A plugin of the first release passes on any error as `Failed`.
            spawn(&joiner.0, &a, Purpose::Run, move || {
                Err(error!(Failed, "{:?}", is_turned_away.then(|| link.stopped())))
            });
            assert!(joiner.0.wait_for_stopping(Duration::MAX));
            assert_eq!(
                joiner.0.invoker.status.snapshot().features[0].last_error.is_some(),
                is_reported
            );
        }
    }

    #[test]
    fn a_task_that_ignores_the_stop_is_waited_for_once() {
        let ((joiner, a), (_release, released)) = (tasks(), crossbeam_channel::bounded::<()>(0));
        spawn(&joiner.0, &a, Purpose::Background, move || released.recv().or(Ok(())));
        assert!(!joiner.0.wait_for_stopping(Duration::ZERO) && joiner.0.has_any());
        a.phase.set(Phase::Stopping);
        assert!(joiner.0.wait_for_stopping(Duration::ZERO));
        assert!(!joiner.0.wait_for_stopping(Duration::MAX) && !joiner.0.has_any());
    }
}
