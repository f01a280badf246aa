//! Lets code on the main thread that is not async wait for a call that a future answers.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use plugyard_abi::{Buffer, Status};
use plugyard_common::{Error, error};
use plugyard_protocol::check;

use crate::call::{Call, CallId, Caller, Target};
use crate::chain::Chain;
use crate::futures::{Futures, Purpose};
use crate::holds::Holds;
use crate::in_flight::{InFlight, Worker};
use crate::reply::reply_channel;
use crate::stack::Stack;
use crate::table::{Row, RowId};
use crate::waiter::Waiter;

/// How long the host holds back calls and futures that would find the blocked caller busy. After that it lets
/// them through, since one may hold a lock that the awaited call needs.
const LONGEST_HOLD: Duration = Duration::from_secs(5);

pub(crate) struct Blocking {
    pub(crate) in_flight: Rc<InFlight>,
    pub(crate) futures: Rc<Futures>,
    pub(crate) holds: Rc<Holds>,
    pub(crate) stack: std::sync::Arc<Stack>,
    pub(crate) waiter: Waiter,
}

/// A future whose result is going to be waited for.
pub(crate) struct Followed {
    call: CallId,
    future: RowId,
    outcome: Receiver<(Status, Buffer)>,
}

impl Blocking {
    /// Makes `future`, which the function in `row` has returned, the answer to a call in `chain`.
    pub(crate) fn follow(&self, row: &Row, future: RowId, chain: Chain) -> Result<Followed, Error> {
        let (owner, target) = (&row.owner, Target::Item(row.receipt().item));
        let timeout = owner.process().map(|process| process.timeout());
        let (reply, outcome) = reply_channel();
        let call = Call { chain, timeout, ..Call::new(Caller::Host(reply), target, &[]) };
        let id = call.id;
        self.futures.assign(owner, future, Purpose::Answers(id, chain))?;
        self.in_flight.insert(call);
        self.in_flight.assign(id, Worker::Future(owner.clone(), future));
        Ok(Followed { call: id, future, outcome })
    }

    pub(crate) fn result_of(
        &self,
        Followed { call, future, outcome }: Followed,
    ) -> Result<Buffer, Error> {
        let label = self.futures.get(future).and_then(|(row, _)| row.label());
        self.stack.awaiting(label, || self.wait_for(call));
        let (status, reply) =
            outcome.try_recv().map_err(|_| error!(Unavailable, "the host has shut down"))?;
        check(status, &reply).map(|()| reply)
    }

    /// Runs the work that the call depends on, until the call has ended.
    pub(crate) fn wait_for(&self, call: CallId) {
        let Some(chain) = self.in_flight.with(call, |call| call.chain) else { return };
        self.holds.hold_for_wait(chain, Instant::now().checked_add(LONGEST_HOLD));
        self.holds.note_all(&self.in_flight.being_answered());
        self.waiter.wait_until(None, || self.in_flight.with(call, |_| ()).is_none());
        self.holds.release();
    }
}
