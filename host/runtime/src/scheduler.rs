//! Takes in the inbox's messages, gives queued calls to their callees, and polls futures.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

use plugyard_abi::{Buffer, Status};
use plugyard_common::{Error, error};
use plugyard_protocol::messages::{Mode, Outcome, Request};
use plugyard_protocol::{MAX_PAYLOAD, MAX_STATE, answer, check, decode};

use crate::call::{Call, CallId, Caller, Message, ReplyKind, Target};
use crate::calls::Calls;
use crate::chain::{self, Chain};
use crate::drain::Drain;
use crate::endings::Endings;
use crate::events::Events;
use crate::firing::Firing;
use crate::futures::{Futures, Purpose};
use crate::holds::{Entrant, Holds};
use crate::in_flight::{InFlight, Worker};
use crate::inbox::Inbox;
use crate::instance::{Instance, Phase};
use crate::invoker::Invoker;
use crate::item::ItemId;
use crate::queue::Position;
use crate::registry::Registry;
use crate::reply::Reply;
use crate::requests::Requests;
use crate::table::{Row, RowId};
use crate::tasks::{self, Finished, Tasks};
use crate::{hooks, slots};

/// How often one turn looks at the inbox, which a call and its answer both pass through.
const ROUNDS: usize = 8;

pub(crate) struct Scheduler {
    pub(crate) in_flight: Rc<InFlight>,
    pub(crate) futures: Rc<Futures>,
    pub(crate) endings: Rc<Endings>,
    pub(crate) drain: Drain,
    /// Just after the last event that was dispatched in answering a call.
    pub(crate) last_effect: Cell<Position>,
    pub(crate) holds: Rc<Holds>,
    pub(crate) calls: Calls,
    pub(crate) requests: Requests,
    pub(crate) tasks: Rc<Tasks>,
    pub(crate) events: Rc<Events>,
    pub(crate) inbox: Rc<Inbox>,
    pub(crate) registry: Rc<Registry>,
    pub(crate) invoker: Invoker,
}

impl Scheduler {
    /// Does what is waiting now and some of what follows from it, or less if the deadline passes.
    ///
    /// A call is left for a later turn until the events of the calls before it have been delivered.
    /// So a client that has had one answer sees the effects of that call in the next.
    pub(crate) fn turn(&self, deadline: Option<Instant>) {
        self.work(deadline, |id| self.follows_queued_events(id) || self.call_must_wait(id));
    }

    /// The same for a main thread that is waiting, and so may be unable to deliver the events.
    pub(crate) fn turn_ahead_of_events(&self, deadline: Option<Instant>) {
        self.work(deadline, |id| self.call_must_wait(id));
    }

    fn work(&self, deadline: Option<Instant>, call_must_wait: impl Fn(CallId) -> bool) {
        let (calls, futures) = (&self.in_flight.queue, &self.futures.ready);
        self.holds.has_changed.set(false);
        self.drain.refresh(|| self.in_flight.being_answered());
        calls.release_held();
        futures.release_held();
        for _ in 0..ROUNDS {
            self.take_messages();
            self.in_flight.expire();
            if !calls.has_ready() && !futures.has_ready() {
                break;
            }
            calls.work_off(deadline, &call_must_wait, |id| self.begin(id));
            futures.work_off(deadline, |id| self.future_must_wait(id), |id| self.poll(id));
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                break;
            }
        }
    }

    /// Whether another turn would find something to do, apart from the inbox.
    pub(crate) fn has_work(&self) -> bool {
        let (calls, futures) = (&self.in_flight.queue, &self.futures.ready);
        calls.has_ready()
            || futures.has_ready()
            || self.holds.has_changed.get() && (calls.has_held() || futures.has_held())
    }

    /// Gives each future of these features that has been woken one poll, however long that takes.
    pub(crate) fn poll_woken(&self, features: &[Rc<Instance>]) {
        self.take_messages();
        let theirs =
            self.futures.find(|owner, _| features.iter().any(|own| std::ptr::eq(&**own, owner)));
        theirs.into_iter().filter(|&id| !self.future_must_wait(id)).for_each(|id| self.poll(id));
        self.take_messages();
    }

    /// Takes in a call of the main thread, and begins it unless it has to wait.
    pub(crate) fn call_now(&self, call: Call) {
        let id = call.id;
        self.in_flight.insert(call);
        if self.call_must_wait(id) { self.in_flight.queue.push(id) } else { self.begin(id) }
    }

    pub(crate) fn take_messages(&self) {
        for message in self.inbox.messages() {
            match message {
                Message::Call(call) if self.is_wanted(&call) => {
                    self.in_flight.enqueue(Call { after: self.last_effect.get(), ..call })
                }
                Message::Cancel(id) => self.in_flight.cancel(id),
                Message::Wake(owner, id) if self.futures.belongs_to(owner, id) => {
                    self.futures.wake(id)
                }
                Message::Finished(owner, id, status, reply)
                    if self.futures.belongs_to(owner, id) =>
                {
                    self.endings.on_return(id, check(status, &reply).map(|()| &*reply));
                }
                Message::Call(_) | Message::Wake(..) | Message::Finished(..) | Message::Wakeup => {}
                Message::Replied(id, kind, status, reply) => {
                    self.on_late_reply(id, kind, status, &reply)
                }
                Message::TaskReturned(task) => self.on_task_returned(task),
                Message::ProcessActivity => {
                    self.calls
                        .resume_processes(|own, process| process.has_caller() || own.has_futures());
                    self.endings.end_futures_of_dead_processes(&self.registry.all_instances());
                }
            }
        }
    }

    /// A thread that has been released was told that its call failed, so the call must not happen.
    fn is_wanted(&self, call: &Call) -> bool {
        match &call.caller {
            Caller::Thread(id, _) => self.registry.live(*id).is_some_and(|own| own.link.is_open()),
            Caller::Awaiting(id) => self.registry.live(*id).is_some(),
            Caller::Elsewhere(_) | Caller::Host(_) | Caller::Firing(..) => true,
        }
    }

    fn follows_queued_events(&self, id: CallId) -> bool {
        let follows =
            self.in_flight.with(id, |call| self.events.has_any_before(call.after)) == Some(true);
        // The next turn must look again, though the queue is empty by then.
        self.holds.has_changed.update(|has_changed| has_changed || follows);
        follows
    }

    /// Does a step of answering a call, and notes whether that has dispatched anything.
    fn answering<T>(&self, step: impl FnOnce() -> T) -> T {
        let before = self.events.end();
        let result = step();
        if self.events.end() != before {
            self.last_effect.set(self.events.end());
        }
        result
    }

    fn call_must_wait(&self, id: CallId) -> bool {
        let table = self.registry.table.borrow();
        let must_wait = |Call { caller, target, chain, .. }: &mut Call| {
            let of_item = |item: Option<ItemId>| {
                let item = table.get(item?)?;
                Some((
                    item.key.scope.as_deref()?,
                    item.answerer().is_some_and(|row| row.is_async()),
                ))
            };
            let (callee, may_take_time) = match &*target {
                Target::Item(item) => of_item(Some(*item))?,
                Target::Method(method) => of_item(table.find(&method.key()))
                    .or(method.scope.as_deref().zip(Some(false)))?,
                // A request may fire a hook too, whose handlers are not all there during a swap.
                Target::Request | Target::Hook(..) => (caller.instance()?.feature, false),
                Target::HookHandler(handler) => (handler.owner.feature, true),
                Target::Sleep { .. } | Target::Deadline => return None,
            };
            let entrant = match caller {
                Caller::Thread(..) => Entrant::Thread,
                Caller::Elsewhere(_) => Entrant::Elsewhere,
                Caller::Awaiting(_) | Caller::Host(_) | Caller::Firing(..) => Entrant::Awaited,
            };
            let is_drained = may_take_time
                && (self.drain.holds(callee, *chain) || self.is_too_late(callee, *chain));
            Some(
                is_drained && !self.holds.is_awaited(*chain)
                    || self.holds.must_wait(entrant, callee, *chain),
            )
        };
        self.in_flight.with(id, must_wait) == Some(Some(true))
    }

    /// A feature that has been told to stop takes on no more work, except for one that stops with it
    /// and may be waited for.
    fn is_too_late(&self, callee: &str, chain: Chain) -> bool {
        let is_stopping =
            |id| self.registry.instance(id).is_some_and(|own| own.phase.get() == Phase::Stopping);
        self.registry.is_changing.get()
            && is_stopping(callee)
            && !chain.origin.is_some_and(is_stopping)
    }

    fn future_must_wait(&self, id: RowId) -> bool {
        let Some((row, purpose)) = self.futures.get(id) else { return false };
        let feature = row.owner.link.instance.feature;
        let chain = match purpose {
            Purpose::Answers(_, chain) => chain,
            Purpose::Background | Purpose::Callback | Purpose::Run => {
                Chain { id: 0, origin: Some(feature) }
            }
        };
        // If it began here, it would exceed the nesting limit because of another feature's calls.
        if self.invoker.stack.is_full() && !self.holds.is_awaited(chain) {
            return true;
        }
        self.holds.must_wait(Entrant::Future, feature, chain)
    }

    fn poll(&self, id: RowId) {
        let polled = match self.futures.get(id) {
            Some((_, Purpose::Answers(..))) => self.answering(|| self.futures.poll(id)),
            _ => self.futures.poll(id),
        };
        if let Err(error) = polled {
            self.endings.end(id, Err(error));
        }
        slots::settle(&self.registry, &self.invoker);
    }

    fn begin(&self, id: CallId) {
        let take = |call: &mut Call| {
            (
                call.target.clone(),
                std::mem::take(&mut call.input),
                call.chain,
                call.caller.instance(),
            )
        };
        let Some((target, input, chain, caller)) = self.in_flight.with(id, take) else { return };
        let asker = || {
            let asker = caller.and_then(|caller| self.registry.live(caller));
            asker.ok_or_else(|| error!(Unavailable, "the caller has been stopped"))
        };
        let begin = || match target {
            Target::Item(item) => self.call_item(id, item, &input),
            Target::Method(method) => {
                self.call_item(id, self.calls.find_for_elsewhere(&method)?, &input)
            }
            Target::Request => self.answer_request(id, &asker()?, &input),
            Target::Hook(name, mode) => self.fire(id, &asker()?, &name, mode, input.into()),
            Target::HookHandler(handler) => match hooks::find_handler(&self.registry, *handler) {
                Some(row) => self.call_hook_handler(id, &row, &input),
                None => {
                    self.in_flight.finish(id, Status::OK, &[]);
                    Ok(())
                }
            },
            Target::Sleep { .. } | Target::Deadline => Ok(()),
        };
        let begun = self.answering(|| chain::within(Some(chain), begin));
        begun.unwrap_or_else(|error| self.in_flight.conclude(id, Err(error)));
        slots::settle(&self.registry, &self.invoker);
    }

    fn call_item(&self, id: CallId, item: ItemId, input: &[u8]) -> Result<(), Error> {
        let Some(row) = self.calls.answerer(item) else {
            return self.call_elsewhere(id, item, input);
        };
        let kind = if row.is_async() { ReplyKind::Outcome } else { ReplyKind::Result };
        match self.invoker.invoke_for(&row, input, MAX_PAYLOAD) {
            Ok(reply) if kind == ReplyKind::Outcome => self.follow(id, &row.owner, &reply)?,
            Ok(reply) => self.in_flight.finish(id, Status::OK, &reply),
            Err(error) => {
                self.calls.await_slow_process(&row, error, || self.reply_later(id, kind))?
            }
        }
        Ok(())
    }

    fn call_hook_handler(&self, id: CallId, row: &Row, input: &[u8]) -> Result<(), Error> {
        let firing = |call: &mut Call| {
            if let Caller::Firing(firing, _) = call.caller { Some(firing) } else { None }
        };
        if let Some((version, firing)) =
            hooks::version_if_mixed(row).zip(self.in_flight.with(id, firing).flatten())
        {
            self.in_flight.advance_firing(firing, |firing| firing.reader = Some(version.clone()));
        }
        self.follow(id, &row.owner, &self.invoker.invoke_for(row, input, MAX_PAYLOAD)?)
    }

    fn call_elsewhere(&self, id: CallId, item: ItemId, input: &[u8]) -> Result<(), Error> {
        let route = self.calls.routes.get(item).ok_or_else(|| self.calls.unanswered(item))?;
        let own_timeout = self.in_flight.with(id, |call| call.timeout).flatten();
        let (reply, chain) = (self.reply_later(id, ReplyKind::Result), Chain::for_call(None));
        let (number, timeout) =
            self.calls.routes.start(&route, (input, chain), own_timeout, reply)?;
        if own_timeout.is_none() {
            self.in_flight.set_timeout(id, timeout);
        }
        self.in_flight.assign(id, Worker::Elsewhere(number));
        self.note_for_drain(chain, None);
        Ok(())
    }

    fn answer_request(&self, id: CallId, asker: &Rc<Instance>, input: &[u8]) -> Result<(), Error> {
        let request = decode(input)?;
        // The thread can wait for async handlers itself, so the main thread need not.
        if let Request::Fire(name, mode, argument) = request
            && mode != Mode::Sync
            && hooks::has_async_handler(&self.registry, name)
        {
            return self.fire(id, asker, name, mode, argument.0.to_vec());
        }
        let mut reply = Buffer::default();
        let status = reply.fill(MAX_STATE, |reply| {
            answer(reply, |reply| self.requests.answer(asker, request, None, reply))
        });
        self.in_flight.finish(id, status, &reply);
        Ok(())
    }

    fn fire(
        &self,
        id: CallId,
        asker: &Rc<Instance>,
        name: &str,
        mode: Mode,
        argument: Vec<u8>,
    ) -> Result<(), Error> {
        let handlers = hooks::handlers_of(&self.registry, self.registry.own_hook(asker, name)?);
        self.in_flight.assign(id, Worker::Firing(Box::new(Firing::new(mode, handlers, argument))));
        Ok(())
    }

    /// Deals with a reply of `owner` that is an `Outcome`.
    fn follow(&self, id: CallId, owner: &Rc<Instance>, reply: &[u8]) -> Result<(), Error> {
        let chain =
            self.in_flight.with(id, |call| call.chain).unwrap_or_else(|| Chain::for_call(None));
        let worker = match decode(reply)? {
            Outcome::Ready(result) => {
                self.in_flight.finish(id, Status::OK, result.0);
                return Ok(());
            }
            Outcome::Task(task) => {
                self.tasks.assign(task, tasks::Purpose::Answers(id));
                Worker::Task(owner.clone())
            }
            Outcome::Future(future) => {
                self.futures.assign(owner, future, Purpose::Answers(id, chain))?;
                Worker::Future(owner.clone(), future)
            }
        };
        self.in_flight.assign(id, worker);
        self.holds.note(chain, Some(owner.link.instance.feature));
        self.note_for_drain(chain, Some(owner.link.instance.feature));
        Ok(())
    }

    fn note_for_drain(&self, chain: Chain, feature: Option<&'static str>) {
        if self.drain.is_active() {
            self.drain.note(chain, feature);
            self.holds.has_changed.set(true);
        }
    }

    fn reply_later(&self, id: CallId, kind: ReplyKind) -> Reply {
        let sender = self.inbox.sender().clone();
        Box::new(move |status, reply| sender.send(Message::Replied(id, kind, status, reply.into())))
    }

    fn on_late_reply(&self, id: CallId, kind: ReplyKind, status: Status, reply: &[u8]) {
        if kind == ReplyKind::Outcome
            && status == Status::OK
            && let Some(Some(row)) = self.in_flight.with(id, |call| self.callee_of(&call.target))
        {
            self.follow(id, &row.owner, reply)
                .unwrap_or_else(|error| self.in_flight.conclude(id, Err(error)));
        } else {
            self.in_flight.finish(id, status, reply);
        }
    }

    fn callee_of(&self, target: &Target) -> Option<Rc<Row>> {
        self.calls.answerer(match target {
            Target::Item(item) => *item,
            Target::Method(method) => self.registry.table.borrow().find(&method.key())?,
            _ => return None,
        })
    }

    fn on_task_returned(&self, task: u64) {
        let Some(Finished { feature, callback, answer }) = self.tasks.collect(task) else { return };
        if let Some((id, result)) = answer {
            self.in_flight.conclude(id, result.as_deref().map_err(Error::clone));
        }
        if let Some(row) = callback {
            self.events.enqueue_callback(feature, row);
        }
    }
}
