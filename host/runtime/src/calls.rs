//! Immediate calls of methods and handlers, here and in other environments.

use std::rc::Rc;
use std::sync::Arc;

use plugyard_abi::{Sink, Status};
use plugyard_common::{Error, error};
use plugyard_planner::resolve::Location;
use plugyard_protocol::answer;

use crate::holds::Holds;
use crate::inbox::{Inbox, NO_TASK};
use crate::invoker::{Invoker, failed_in};
use crate::item::{ItemId, RemoteItem, Reply};
use crate::process::Process;
use crate::registry::Registry;
use crate::remote::Routes;
use crate::slots;
use crate::table::Item;
use crate::waiter::Waiter;

pub(crate) struct Calls {
    pub(crate) registry: Rc<Registry>,
    pub(crate) invoker: Invoker,
    pub(crate) routes: Arc<Routes>,
    pub(crate) holds: Rc<Holds>,
    pub(crate) inbox: Rc<Inbox>,
    pub(crate) waiter: Waiter,
    pub(crate) here: Location,
}

impl Calls {
    /// A feature calls a method or a handler.
    #[inline(always)]
    pub(crate) fn call(&self, item: ItemId, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        let row = self.registry.table.borrow().get(item).and_then(|item| item.callee.clone());
        match row {
            Some(row) => answer(
                reply,
                #[inline(always)]
                |reply| self.invoker.invoke(&row, arguments, reply),
            ),
            None => self.call_absent(item, arguments, reply),
        }
    }

    /// Gives `caller` the outcome of a call of `item`. If that was only that an isolated plugin is
    /// slow, the caller, which is not on the main thread, waits on for the real one.
    pub(crate) fn conclude(
        &self,
        item: Option<ItemId>,
        status: Status,
        output: &[u8],
        caller: Reply,
    ) {
        let slow = || {
            let row = self.registry.table.borrow().get(item?)?.callee.clone()?;
            Some((row.owner.process()?, row.entry.function.as_ref()?.label))
        };
        let slow = (status == Status::TIMED_OUT).then(slow).flatten();
        let Some((process, label)) = slow.filter(|(process, _)| process.owes_answer()) else {
            return caller(status, output);
        };
        let with_place: Reply = Box::new(move |status, output| match status {
            Status::OK => caller(status, output),
            _ => caller(status, failed_in(label, String::from_utf8_lossy(output)).as_bytes()),
        });
        let notice = self.inbox.finish_notice(NO_TASK);
        process.answer_later(with_place, Box::new(move || drop(notice.clone())));
    }

    /// Serves those of the isolated features that the host has stopped waiting for.
    pub(crate) fn resume_processes(&self, is_meant: fn(&dyn Process) -> bool) {
        for instance in self.registry.all_instances() {
            if let Some(process) = instance.process().filter(|process| is_meant(&**process)) {
                self.invoker.enter(instance.label("a slow handler"), || process.resume());
            }
        }
        slots::settle(&self.registry, &self.invoker);
    }

    pub(crate) fn call_from_elsewhere(
        &self,
        method: &RemoteItem,
        arguments: &[u8],
        reply: &mut Sink<'_>,
    ) -> Status {
        let (here, key) = (&self.here.address, method.key());
        let provider = method.scope.as_deref().unwrap_or_default();
        let found = {
            let table = self.registry.table.borrow();
            let digest =
                |item: &Item| Some(item.callee.as_ref()?.digest.filter(|_| !item.holds_handler));
            table.find(&key).and_then(|item| Some((item, digest(&table[item])?)))
        };
        let refusal = match found {
            Some((item, Some(digest))) if digest == method.digest => {
                return self.call(item, arguments, reply);
            }
            Some((_, Some(_))) => error!(
                Mismatch,
                "{} and {provider} in `{here}` disagree about {key}\nhelp: build both against the same version of their contract",
                method.holder
            ),
            Some((_, None)) => {
                error!(
                    NotFound,
                    "{provider} in `{here}` has not marked {key} remote, or it holds a `Handler`"
                )
            }
            None if self.registry.instance(provider).is_none() => {
                error!(Unavailable, "{provider} does not run in `{here}`")
            }
            None => error!(NotFound, "{provider} does not have {key} in `{here}`"),
        };
        answer(reply, |_| Err(refusal))
    }

    /// Calls a method of another environment, if `item` is one, and serves this one meanwhile.
    #[cold]
    fn call_absent(&self, item: ItemId, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        let wake = self.inbox.finish_notice(NO_TASK);
        let status = self.routes.call(item, arguments, reply, wake, |outcome, deadline| {
            self.holds.hold_for_remote_call(deadline);
            self.waiter.wait_until(deadline, || !outcome.is_empty());
            self.holds.release();
        });
        status.unwrap_or_else(|| answer(reply, |_| Err(self.unanswered(item))))
    }

    fn unanswered(&self, item: ItemId) -> Error {
        let table = self.registry.table.borrow();
        let Some((key, scope)) =
            table.get(item).and_then(|item| Some((&item.key, item.key.scope.as_ref()?)))
        else {
            return error!(
                NotFound,
                "this handler was not made here: a `Handler` works only in its own environment"
            );
        };
        match self.registry.instance(scope) {
            Some(instance) => error!(NotFound, "{} does not have {key}", instance.file),
            None => error!(Unavailable, "{key} cannot be called: {scope} is not running"),
        }
    }
}
