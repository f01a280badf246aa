//! The way from one client to one method.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::thread::LocalKey;

use super::FollowUp;
use super::frames::{Frames, MAX_NESTING};
use crate::callback::CallFn;
use crate::{Callback, Sink, Status};

/// Elsewhere `std` puts a thread-local on the heap, and frees it before the thread's last code has run.
const HAS_NATIVE_THREAD_LOCALS: bool =
    cfg!(any(target_os = "linux", target_vendor = "apple", target_env = "msvc"));

/// What a client calls through. The host rewrites it between calls, as providers come and go.
#[repr(C)]
#[derive(Debug)]
pub struct Slot {
    /// These two are the provider's callback, while the slot is open.
    call: Cell<Option<CallFn>>,
    data: Cell<*mut c_void>,
    label: Cell<*mut c_void>,
    frames: Cell<*const Frames>,
    /// The main thread's label, for a crash report.
    current: Cell<*const Cell<*mut c_void>>,
    follow_up: FollowUp,
    is_in_use: Cell<bool>,
    takes_loans: Cell<bool>,
}

frozen!(Slot, 56, call @ 0, data @ 8, label @ 16, frames @ 24, current @ 32, follow_up @ 40, is_in_use @ 48, takes_loans @ 49);

impl Slot {
    /// Calls the method as the host would. `None` if the host has to.
    ///
    /// Afterwards, and once a failure has been dealt with, call [`finish`](Self::finish).
    #[inline(always)]
    pub fn call(&self, input: &[u8], reply: &mut Sink<'_>) -> Option<Status> {
        let call = self.call.get()?;
        // SAFETY: a slot that has been opened keeps its frames for good. The label is a native
        // thread-local with no destructor, so it lasts as long as the thread, which a slot cannot leave.
        let (frames, current) = unsafe { (&*self.frames.get(), &*self.current.get()) };
        let (depth, label) = (frames.depth.load(Relaxed), self.label.get());
        if depth >= MAX_NESTING || frames.heartbeat.load(Relaxed) != 0 {
            std::hint::cold_path();
            return None;
        }
        frames.labels[depth].store(label, Release);
        frames.depth.store(depth + 1, Relaxed);
        let (outer, was_in_use) = (current.replace(label), self.is_in_use.replace(true));
        // SAFETY: `call` was made for `data`, whose owner the slot keeps while it is in use. It has a
        // guard, so the lines below are reached.
        let status = unsafe { call(self.data.get(), input.into(), reply) };
        self.is_in_use.set(was_in_use);
        current.set(outer);
        frames.depth.store(depth, Relaxed);
        Some(status)
    }

    /// Lets the host do what it does after a call through its port.
    #[inline(always)]
    pub fn finish(&self) {
        self.follow_up.run();
    }

    /// Whether the provider can be lent what the client's method lends.
    #[inline]
    pub fn takes_loans(&self) -> bool {
        self.takes_loans.get()
    }
}

/// A [`Slot`], as the host has it.
#[repr(C)]
#[derive(Debug)]
pub struct OwnedSlot {
    slot: Slot,
    /// The owner of the callback, and of any earlier one that was in use when it was replaced.
    owners: RefCell<Vec<Rc<dyn Any>>>,
    frames: RefCell<Vec<Arc<dyn Any>>>,
}

impl OwnedSlot {
    /// A slot that is closed. `follow_up` is called after each call.
    pub fn new(follow_up: Option<Callback>) -> Self {
        let slot = Slot {
            call: None.into(),
            data: Cell::new(ptr::null_mut()),
            label: Cell::new(ptr::null_mut()),
            frames: Cell::new(ptr::null()),
            current: Cell::new(ptr::null()),
            follow_up: FollowUp(follow_up.map(Box::new)),
            is_in_use: false.into(),
            takes_loans: false.into(),
        };
        Self { slot, owners: RefCell::default(), frames: RefCell::default() }
    }

    /// Leads calls to the `callback` of `owner`. Each puts `label` on `frames` and into `current`.
    pub fn open<T: 'static, L: Sync>(
        &self,
        owner: Rc<T>,
        callback: fn(&T) -> Option<&Callback>,
        label: &'static L,
        (frames, current): (&Arc<Frames<L>>, &'static LocalKey<Cell<Option<&'static L>>>),
        takes_loans: bool,
    ) {
        let _earlier = self.close();
        if !HAS_NATIVE_THREAD_LOCALS {
            return;
        }
        // It is borrowed from an `Rc` that is kept, so nothing can replace or drop it.
        let Some((call, data)) = callback(&owner).map(Callback::parts) else { return };
        let slot = &self.slot;
        if slot.frames.replace(Arc::as_ptr(frames).cast()) != slot.frames.get() {
            self.frames.borrow_mut().push(frames.clone());
        }
        slot.current.set(current.with(ptr::from_ref).cast());
        slot.label.set(ptr::from_ref(label).cast_mut().cast());
        self.owners.borrow_mut().push(owner);
        slot.takes_loans.set(takes_loans);
        slot.data.set(data);
        slot.call.set(Some(call));
    }

    /// Leaves calls to the host. Returns the owners that no call needs any more.
    pub fn close(&self) -> Vec<Rc<dyn Any>> {
        self.slot.call.set(None);
        self.slot.takes_loans.set(false);
        if self.slot.is_in_use.get() { Vec::new() } else { self.owners.take() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Buffer;

    thread_local! {
        static CURRENT: Cell<Option<&'static u8>> = const { Cell::new(None) };
    }

    #[test]
    fn a_call_is_labelled_and_its_callback_outlives_a_close_in_the_middle_of_it() {
        let (slot, frames, witness) =
            (Rc::new(OwnedSlot::new(None)), Arc::new(Frames::new(0)), Rc::new(()));
        let (own, seen, kept) = (Rc::downgrade(&slot), frames.clone(), witness.clone());
        let callback = Callback::new(move |_, _| {
            drop(own.upgrade().unwrap().close());
            assert_eq!((Rc::strong_count(&kept), CURRENT.get()), (2, Some(&7)));
            assert!(seen.labels().eq([&7]));
            Status::OK
        });
        slot.open(Rc::new(callback), |own| Some(own), &7, (&frames, &CURRENT), false);
        let call = || Buffer::default().fill(99, |reply| slot.slot.call(&[], reply));
        assert_eq!([call(), call()], [Some(Status::OK), None]);
        assert!(frames.labels().next().is_none() && CURRENT.get().is_none());
        drop(slot.close());
        assert_eq!(Rc::strong_count(&witness), 1);
    }
}
