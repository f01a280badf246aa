//! A queue of work in which some items have to wait for their turn.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::Instant;

pub(crate) struct ReadyList<T> {
    ready: RefCell<VecDeque<T>>,
    /// Those that were passed over, in order.
    held: RefCell<VecDeque<T>>,
}

impl<T> Default for ReadyList<T> {
    fn default() -> Self {
        Self { ready: RefCell::default(), held: RefCell::default() }
    }
}

impl<T: Copy> ReadyList<T> {
    pub(crate) fn push(&self, item: T) {
        self.ready.borrow_mut().push_back(item);
    }

    pub(crate) fn has_ready(&self) -> bool {
        !self.ready.borrow().is_empty()
    }

    pub(crate) fn has_held(&self) -> bool {
        !self.held.borrow().is_empty()
    }

    /// Gives those that were passed over another turn, ahead of the others.
    pub(crate) fn release_held(&self) {
        let ready = &mut *self.ready.borrow_mut();
        self.held.borrow_mut().drain(..).rev().for_each(|item| ready.push_front(item));
    }

    /// Runs the items that are ready now, or fewer if the deadline passes. The rest stay within reach
    /// meanwhile, since running one may wait for another.
    pub(crate) fn work_off(
        &self,
        deadline: Option<Instant>,
        must_wait: impl Fn(T) -> bool,
        run: impl Fn(T),
    ) {
        let (count, mut done) = (self.ready.borrow().len(), 0usize);
        for _ in 0..count {
            let Some(item) = self.ready.borrow_mut().pop_front() else { break };
            if must_wait(item) {
                self.held.borrow_mut().push_back(item);
                continue;
            }
            run(item);
            done += 1;
            // The clock costs about as much as a quick item does.
            let looks = done.is_power_of_two() || done.is_multiple_of(16);
            if looks && deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_passed_over_keeps_its_order_and_what_is_added_meanwhile_waits_for_the_next_turn() {
        let (list, seen) = (ReadyList::default(), RefCell::new(String::new()));
        let run = |item| {
            seen.borrow_mut().push(item);
            list.push('z');
        };
        "aBcD".chars().for_each(|item| list.push(item));
        list.work_off(None, char::is_uppercase, run);
        assert!(list.has_held() && seen.take() == "ac");
        list.release_held();
        list.work_off(None, |_| false, run);
        assert_eq!(seen.take(), "BDzz");
        list.work_off(Some(Instant::now()), |_| false, run);
        assert!(list.has_ready() && seen.take() == "z");
    }
}
