//! Where the outcomes of a feature's awaited calls wait to be taken, by whichever thread polls them.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use crate::{Error, ErrorKind};

/// A waker is another's code, so none is woken, cloned or dropped while this is locked.
#[derive(Debug, Default)]
pub(crate) struct Outcomes(Mutex<Calls>);

#[derive(Debug, Default)]
struct Calls {
    by_number: BTreeMap<u64, Slot>,
    last: u64,
}

#[derive(Debug)]
enum Slot {
    Waiting(Option<Waker>),
    Done(Result<Vec<u8>, Error>),
}

impl Outcomes {
    /// Makes room for the outcome of a new call, and returns its number.
    pub(crate) fn expect(&self) -> u64 {
        let Calls { by_number, last } = &mut *self.lock();
        *last += 1;
        by_number.insert(*last, Slot::Waiting(None));
        *last
    }

    pub(crate) fn poll(&self, number: u64, waker: &Waker) -> Poll<Result<Vec<u8>, Error>> {
        let mut waker = Some(waker.clone());
        let mut calls = self.lock();
        if let Some(Slot::Waiting(earlier)) = calls.by_number.get_mut(&number) {
            std::mem::swap(earlier, &mut waker);
            return Poll::Pending;
        }
        match calls.by_number.remove(&number) {
            Some(Slot::Done(outcome)) => Poll::Ready(outcome),
            _ => Poll::Ready(Err(stopped())),
        }
    }

    /// Returns whether the call was still waiting for its outcome.
    pub(crate) fn forget(&self, number: u64) -> bool {
        let slot = self.lock().by_number.remove(&number);
        matches!(slot, Some(Slot::Waiting(_)))
    }

    pub(crate) fn settle(&self, number: u64, outcome: Result<Vec<u8>, Error>) {
        let fill = |slot| std::mem::replace(slot, Slot::Done(outcome));
        let earlier = self.lock().by_number.get_mut(&number).map(fill);
        if let Some(Slot::Waiting(Some(waker))) = earlier {
            waker.wake();
        }
    }

    /// Fails each call that is still waiting.
    pub(crate) fn fail_all(&self) {
        let is_waiting = |_: &u64, slot: &mut Slot| matches!(slot, Slot::Waiting(_));
        let waiting = Vec::from_iter(self.lock().by_number.extract_if(.., is_waiting));
        for (_, slot) in waiting {
            if let Slot::Waiting(Some(waker)) = slot {
                waker.wake();
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, Calls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn stopped() -> Error {
    Error::new(ErrorKind::Unavailable, "the calling feature was stopped before it had the answer")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stop_fails_the_calls_that_wait_and_leaves_those_that_have_their_answer() {
        let outcomes = Outcomes::default();
        let [answered, waiting, dropped] = [(); 3].map(|()| outcomes.expect());
        assert!(outcomes.poll(waiting, Waker::noop()).is_pending() && outcomes.forget(dropped));
        [answered, dropped].into_iter().for_each(|number| outcomes.settle(number, Ok(vec![1])));
        outcomes.fail_all();
        assert_eq!(outcomes.poll(answered, Waker::noop()), Poll::Ready(Ok(vec![1])));
        assert_eq!(outcomes.poll(waiting, Waker::noop()), Poll::Ready(Err(stopped())));
        assert!(outcomes.lock().by_number.is_empty());
    }
}
