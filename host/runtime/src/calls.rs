//! Immediate calls of methods and handlers, here and in other environments.

use std::rc::Rc;
use std::sync::Arc;

use plugyard_abi::{Sink, Status};
use plugyard_common::{Error, ErrorKind, error};
use plugyard_planner::resolve::Location;
use plugyard_protocol::compat::Part;
use plugyard_protocol::messages::Outcome;
use plugyard_protocol::{Encoder, MAX_PAYLOAD, answer, check, decode};

use crate::blocking::Blocking;
use crate::call::Message;
use crate::chain::Chain;
use crate::inbox::Inbox;
use crate::instance::Instance;
use crate::invoker::{Invoker, failed_in};
use crate::item::{ItemId, RemoteItem};
use crate::process::Process;
use crate::registry::Registry;
use crate::remote::Routes;
use crate::reply::{Reply, fail};
use crate::slots;
use crate::table::Row;
use crate::version::Version;

#[derive(Clone)]
pub(crate) struct Calls {
    pub(crate) registry: Rc<Registry>,
    pub(crate) invoker: Invoker,
    pub(crate) routes: Arc<Routes>,
    pub(crate) blocking: Rc<Blocking>,
    pub(crate) inbox: Rc<Inbox>,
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
            None => self.call_and_wait(item, arguments, reply),
        }
    }

    /// What a caller is told of a call through the lane that has failed.
    pub(crate) fn failed(&self, item: ItemId, status: Status, message: &[u8]) -> Result<(), Error> {
        self.answerer(item).map_or(Ok(()), |row| self.invoker.failed(&row, status, message))
    }

    pub(crate) fn answerer(&self, item: ItemId) -> Option<Rc<Row>> {
        self.registry.table.borrow().get(item)?.answerer().cloned()
    }

    /// If `error` is only that an isolated plugin is slow, sends its real reply to `caller` later.
    pub(crate) fn await_slow_process(
        &self,
        row: &Row,
        error: Error,
        caller: impl FnOnce() -> Reply,
    ) -> Result<(), Error> {
        let is_slow = |process: &Rc<dyn Process>| {
            error.direct_kind() == ErrorKind::TimedOut && process.owes_answer()
        };
        let Some((process, label)) = row.owner.process().filter(is_slow).zip(row.label()) else {
            return Err(error);
        };
        let caller = caller();
        process.answer_later(Box::new(move |status, output| match check(status, output) {
            Ok(()) => caller(status, output),
            Err(error) => fail(failed_in(label, &error), caller),
        }));
        Ok(())
    }

    /// Serves those of the isolated features that the host has stopped waiting for.
    pub(crate) fn resume_processes(&self, is_meant: fn(&Instance, &dyn Process) -> bool) {
        for instance in self.registry.all_instances() {
            if let Some(process) = instance.process().filter(|own| is_meant(&instance, &**own)) {
                self.invoker.enter(instance.label("a slow handler"), || process.resume());
            }
        }
        slots::settle(&self.registry, &self.invoker);
    }

    /// The method that another environment calls, if the two fit.
    pub(crate) fn find_for_elsewhere(&self, method: &RemoteItem) -> Result<ItemId, Error> {
        let (here, key) = (&self.here.address, method.key());
        let provider = method.scope.as_deref().unwrap_or_default();
        let table = self.registry.table.borrow();
        let found = table.find(&key).and_then(|item| {
            let row = table[item].answerer()?;
            Some((item, row, row.entry.version.as_deref()?))
        });
        Err(match found {
            Some((_, _, version)) if version.digest.is_none() || version.holds_handler => error!(
                NotFound,
                "{provider} in `{here}` has not marked {key} remote, or it holds a `Handler`"
            ),
            Some((item, _, version))
                if version.digest.is_some_and(|own| own.matches(method.digest())) =>
            {
                return Ok(item);
            }
            Some((item, row, version)) => {
                let Some(why) = self.misfit(method, version) else {
                    row.owner.link.meet_other_types();
                    return Ok(item);
                };
                error!(
                    Mismatch,
                    "{} and {provider} in `{here}` disagree about {key}\n{why}", method.holder
                )
            }
            None if self.registry.instance(provider).is_none() => {
                error!(Unavailable, "{provider} does not run in `{here}`")
            }
            None => error!(NotFound, "{provider} does not have {key} in `{here}`"),
        })
    }

    /// Why a caller in another environment does not fit the provider that has `version`.
    fn misfit(&self, method: &RemoteItem, version: &Version) -> Option<String> {
        let announced =
            self.routes.remote.as_ref().and_then(|own| own.types_of(&method.name, method.digest()));
        let theirs = method.types.as_deref().map(|(_, own)| own).or(announced.as_deref());
        let provider = method.scope.as_deref().unwrap_or_default();
        version.misfit_with(Part::Client, method.digest(), theirs, [&method.holder, provider])
    }

    /// Calls an async method or one of another environment, and serves other calls meanwhile.
    #[cold]
    fn call_and_wait(&self, item: ItemId, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        let chain = Chain::for_call(None);
        if let Some(row) = self.answerer(item) {
            return answer(reply, |reply| {
                let Outcome::Future(future) =
                    decode(&self.invoker.invoke_for(&row, arguments, MAX_PAYLOAD)?)?
                else {
                    return Err(error!(Failed, "an async method has given no future"));
                };
                let followed = self.blocking.follow(&row, future, chain)?;
                Ok(Encoder::new(reply).put_encoded(&self.blocking.result_of(followed)?)?)
            });
        }
        let (Blocking { holds, waiter, .. }, sender) =
            (&*self.blocking, self.inbox.sender().clone());
        let wake = move || sender.send(Message::Wakeup);
        let status =
            self.routes.call(item, (arguments, chain), reply, wake, |outcome, deadline| {
                holds.hold_for_wait(chain, deadline);
                waiter.wait_until(deadline, || !outcome.is_empty());
                holds.release();
            });
        status.unwrap_or_else(|| answer(reply, |_| Err(self.unanswered(item))))
    }

    pub(crate) fn unanswered(&self, item: ItemId) -> Error {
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
