//! The end of the host's event queue, into which plugins write events of a few numbers themselves.

use std::cell::Cell;
use std::ops::Deref;
use std::rc::Rc;

use super::{FollowUp, Words};
use crate::Callback;

/// One event.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// The host's number for the event, its sender and its types.
    pub route: u32,
    /// How many events led to this one.
    pub depth: u32,
    /// The arguments.
    pub words: Words,
}

frozen!(Record, 48, route @ 0, depth @ 4, words @ 8);

/// Events, first in and first out.
#[repr(C)]
#[derive(Debug)]
pub struct Ring {
    /// How many have been taken, and how many written.
    head: Cell<u64>,
    tail: Cell<u64>,
    /// How many may wait just now. It is never more than there are records.
    room: Cell<u64>,
    /// The depth of an event that is dispatched now.
    pub depth: Cell<u32>,
    records: [Cell<Record>; Self::CAPACITY],
}

frozen!(Ring, 49184, head @ 0, tail @ 8, room @ 16, depth @ 24, records @ 32);

impl Ring {
    /// The most events that it holds.
    pub const CAPACITY: usize = 1_024;

    /// An empty ring, with all its room.
    pub fn new() -> Rc<Self> {
        let (head, tail, depth) = Default::default();
        let records = [const { Cell::new(Record { route: 0, depth: 0, words: [0; _] }) }; _];
        Rc::new(Self { head, tail, room: Cell::new(Self::CAPACITY as u64), depth, records })
    }

    /// How many events wait.
    #[inline(always)]
    pub fn waiting(&self) -> usize {
        (self.tail.get() - self.head.get()) as usize
    }

    /// How many have ever been written.
    #[inline]
    pub fn written(&self) -> u64 {
        self.tail.get()
    }

    /// Lets no more than this many wait.
    #[inline]
    pub fn set_room(&self, room: usize) {
        self.room.set(room.min(Self::CAPACITY) as u64);
    }

    /// The first event.
    #[inline(always)]
    pub fn first(&self) -> Option<Record> {
        (self.waiting() > 0).then(|| self.record(self.head.get()).get())
    }

    /// Removes it, if there is one.
    #[inline(always)]
    pub fn remove_first(&self) {
        self.head.set((self.head.get() + 1).min(self.tail.get()));
    }

    #[inline(always)]
    fn record(&self, position: u64) -> &Cell<Record> {
        &self.records[position as usize % Self::CAPACITY]
    }
}

/// Lets one sender write one kind of event into the ring.
#[repr(C)]
#[derive(Debug)]
pub struct Outlet {
    ring: *const Ring,
    follow_up: FollowUp,
    route: u32,
    is_open: Cell<bool>,
}

frozen!(Outlet, 24, ring @ 0, follow_up @ 8, route @ 16, is_open @ 20);

impl Outlet {
    /// Queues an event with these arguments. Returns `false` if the host has to.
    #[inline(always)]
    pub fn dispatch(&self, words: Words) -> bool {
        // SAFETY: the outlet's owner keeps the ring.
        let ring = unsafe { &*self.ring };
        let tail = ring.tail.get();
        if tail - ring.head.get() >= ring.room.get() || !self.is_open.get() {
            std::hint::cold_path();
            return false;
        }
        ring.record(tail).set(Record { route: self.route, depth: ring.depth.get(), words });
        ring.tail.set(tail + 1);
        self.follow_up.run();
        true
    }
}

/// An [`Outlet`], as the host has it.
#[repr(C)]
#[derive(Debug)]
pub struct OwnedOutlet {
    outlet: Outlet,
    _ring: Rc<Ring>,
}

impl OwnedOutlet {
    /// An open outlet, whose records have this `route`. `follow_up` is called after each event.
    pub fn new(ring: Rc<Ring>, route: u32, follow_up: Option<Callback>) -> Self {
        let follow_up = FollowUp(follow_up.map(Box::new));
        Self {
            outlet: Outlet { ring: Rc::as_ptr(&ring), follow_up, route, is_open: true.into() },
            _ring: ring,
        }
    }

    /// Leaves its events to the host, for good.
    pub fn close(&self) {
        self.outlet.is_open.set(false);
    }
}

impl Deref for OwnedOutlet {
    type Target = Outlet;

    fn deref(&self) -> &Outlet {
        &self.outlet
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_left_to_the_host_if_there_is_no_room_or_the_outlet_is_closed() {
        let ring = Ring::new();
        let outlet = OwnedOutlet::new(ring.clone(), 7, None);
        assert_eq!((0..2_000).filter(|&word| outlet.dispatch([word; _])).count(), Ring::CAPACITY);
        ring.remove_first();
        assert!(
            outlet.dispatch([0; _])
                && ring.first().is_some_and(|own| (own.route, own.words[4]) == (7, 1))
        );
        ring.remove_first();
        outlet.close();
        assert!(!outlet.dispatch([0; _]) && ring.waiting() == Ring::CAPACITY - 1);
    }
}
