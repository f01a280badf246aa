//! The end of the host's event queue, into which plugins write small events themselves.

use std::cell::{Cell, UnsafeCell};
use std::ops::Deref;
use std::rc::Rc;

use super::FollowUp;
use crate::{Callback, Sink, Status, guard};

/// One event, in one cache line.
#[repr(C, align(64))]
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// The host's number for the event and its sender.
    pub route: u32,
    /// How many events led to this one.
    pub depth: u16,
    len: u16,
    payload: [u8; Self::CAPACITY],
}

frozen!(Record, 64, route @ 0, depth @ 4, len @ 6, payload @ 8);

impl Record {
    /// The most bytes that the arguments may take.
    pub const CAPACITY: usize = 56;

    /// The encoded arguments.
    #[inline(always)]
    pub fn arguments(&self) -> &[u8] {
        &self.payload[..usize::from(self.len).min(Self::CAPACITY)]
    }
}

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
    pub depth: Cell<u16>,
    is_writing: Cell<bool>,
    records: [UnsafeCell<Record>; Self::CAPACITY],
}

frozen!(Ring, 65600, head @ 0, tail @ 8, room @ 16, depth @ 24, is_writing @ 26, records @ 64);

impl Ring {
    /// The most events that it holds.
    pub const CAPACITY: usize = 1_024;

    /// An empty ring, with all its room.
    pub fn new() -> Rc<Self> {
        let (head, tail, depth, is_writing) = Default::default();
        let records =
            [const { UnsafeCell::new(Record { route: 0, depth: 0, len: 0, payload: [0; _] }) }; _];
        Rc::new(Self {
            head,
            tail,
            room: Cell::new(Self::CAPACITY as u64),
            depth,
            is_writing,
            records,
        })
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

    /// Takes the first event, if it `is_wanted`.
    #[inline(always)]
    pub fn pop_if(&self, is_wanted: impl FnOnce(u32, u16) -> bool) -> Option<Record> {
        let head = self.head.get();
        // SAFETY: the only record that is ever borrowed is the one at `tail`, while there is room for
        // it, and that is not among those that wait.
        let record = (head != self.tail.get()).then(|| unsafe { *self.record(head) })?;
        (is_wanted(record.route, record.depth) && head == self.head.get()).then(|| {
            self.head.set(head + 1);
            record
        })
    }

    #[inline(always)]
    fn record(&self, position: u64) -> *mut Record {
        self.records[position as usize % Self::CAPACITY].get()
    }
}

/// One sender's way into the ring, for one event.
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
    /// Queues the event whose arguments `write` gives. Returns whether it has, or `None` if the host
    /// is to try: the ring is full, or `write` has failed and may need more room. So `false` means a panic.
    #[inline(always)]
    pub fn dispatch(&self, write: impl FnOnce(&mut Sink<'_>) -> Status) -> Option<bool> {
        // SAFETY: the outlet's owner keeps the ring.
        let ring = unsafe { &*self.ring };
        let tail = ring.tail.get();
        if tail - ring.head.get() >= ring.room.get() || ring.is_writing.get() {
            std::hint::cold_path();
            return None;
        }
        ring.is_writing.set(true);
        // SAFETY: there is room, so this record does not wait. Nobody else writes until the flag is cleared.
        let record = unsafe { &mut *ring.record(tail) };
        let (status, len) = Sink::fill_array(&mut record.payload, |sink| guard(sink, write));
        (record.route, record.depth, record.len) = (self.route, ring.depth.get(), len as u16);
        ring.is_writing.set(false);
        if status != Status::OK || !self.is_open.get() {
            std::hint::cold_path();
            return (status == Status::PANICKED).then_some(false);
        }
        ring.tail.set(tail + 1);
        self.follow_up.run();
        Some(true)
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
    fn an_event_is_left_to_the_host_if_it_is_large_or_nested_or_has_no_room() {
        let ring = Ring::new();
        let outlet = OwnedOutlet::new(ring.clone(), 7, None);
        let send = |bytes: &[u8]| {
            outlet
                .dispatch(|sink| if sink.push([bytes]) { Status::OK } else { Status::TOO_LARGE })
                .is_some()
        };
        assert!(send(&[1; Record::CAPACITY]) && !send(&[1; Record::CAPACITY + 1]));
        assert_eq!(
            outlet.dispatch(|_| if send(&[2]) { Status::FAILED } else { Status::OK }),
            Some(true)
        );
        assert_eq!(outlet.dispatch(|_| panic!("in `Serialize`")), Some(false));
        assert_eq!((0..Ring::CAPACITY).filter(|_| send(&[3])).count(), Ring::CAPACITY - 2);
        assert_eq!(ring.pop_if(|route, _| route == 7).unwrap().arguments(), [1; Record::CAPACITY]);
        assert!(send(&[4]) && ring.pop_if(|_, _| true).unwrap().arguments().is_empty());
        outlet.close();
        assert!(!send(&[5]) && ring.waiting() == Ring::CAPACITY - 1);
    }
}
