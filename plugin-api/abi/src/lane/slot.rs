//! The fast path from one client to one method.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::thread::LocalKey;

use super::FollowUp;
use super::flat::{Failure, FlatCallback, FlatEntry, Words};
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
    /// The provider's flat callback, while that can be used.
    flat: Cell<*const FlatEntry>,
    label: Cell<*mut c_void>,
    frames: Cell<*const Frames>,
    /// The main thread's label, for a crash report.
    current: Cell<*const Cell<*mut c_void>>,
    follow_up: FollowUp,
    is_in_use: Cell<bool>,
    takes_loans: Cell<bool>,
}

frozen!(Slot, 64, call @ 0, data @ 8, flat @ 16, label @ 24, frames @ 32, current @ 40, follow_up @ 48, is_in_use @ 56, takes_loans @ 57);

impl Slot {
    /// Calls the method as the host would. `None` if the host has to.
    ///
    /// Afterwards, and once a failure has been dealt with, call [`finish`](Self::finish).
    #[inline(always)]
    pub fn call(&self, input: &[u8], reply: &mut Sink<'_>) -> Option<Status> {
        let (call, data) = (self.call.get()?, self.data.get());
        // SAFETY: the slot is open. `call` was made for `data`, whose owner the slot keeps while it
        // is in use.
        unsafe {
            self.enter(
                #[inline(always)]
                || call(data, input.into(), reply),
            )
        }
    }

    /// The same for words. A slot that takes them needs no `finish` after a success.
    #[inline(always)]
    pub fn call_flat(&self, words: Words) -> Option<Result<u64, Failure>> {
        // SAFETY: the entry lies in its owner, which an open slot keeps.
        let entry = unsafe { self.flat.get().as_ref() }?;
        // SAFETY: the slot is open, and keeps that owner while it is in use, too.
        unsafe {
            self.enter(
                #[inline(always)]
                || entry.call(words),
            )
        }
    }

    /// # Safety
    /// The slot is open. `call` does not unwind, as no function across the boundary does.
    #[inline(always)]
    unsafe fn enter<T>(&self, call: impl FnOnce() -> T) -> Option<T> {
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
        let outcome = call();
        self.is_in_use.set(was_in_use);
        current.set(outer);
        frames.depth.store(depth, Relaxed);
        Some(outcome)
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

/// What a client and its provider agree on, beyond payloads.
#[derive(Clone, Copy, Debug, Default)]
pub struct Abilities {
    /// Their arguments and their result are the same words.
    pub takes_words: bool,
    /// The provider can be lent what the client lends.
    pub takes_loans: bool,
}

/// What a slot leads to.
pub trait Callee: Any {
    /// Its callback.
    fn callback(&self) -> Option<&Callback>;
    /// The same for words, if it has that.
    fn flat_callback(&self) -> Option<&FlatCallback>;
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
            flat: Cell::new(ptr::null()),
            label: Cell::new(ptr::null_mut()),
            frames: Cell::new(ptr::null()),
            current: Cell::new(ptr::null()),
            follow_up: FollowUp(follow_up.map(Box::new)),
            is_in_use: false.into(),
            takes_loans: false.into(),
        };
        Self { slot, owners: RefCell::default(), frames: RefCell::default() }
    }

    /// Leads calls to `owner`. Each puts `label` on `frames` and into `current`.
    pub fn open<L: Sync>(
        &self,
        owner: Rc<impl Callee>,
        label: &'static L,
        (frames, current): (&Arc<Frames<L>>, &'static LocalKey<Cell<Option<&'static L>>>),
        Abilities { takes_words, takes_loans }: Abilities,
    ) {
        // These run the caller's code, so they come before any change.
        let (callback, flat, current) =
            (owner.callback(), owner.flat_callback(), current.with(ptr::from_ref));
        let _earlier = self.close();
        // Data can be lent through the port as well.
        self.slot.takes_loans.set(takes_loans && callback.is_some());
        // Both are borrowed from an `Rc` that is kept, so nothing can replace or drop them.
        let Some((call, data)) = callback.filter(|_| HAS_NATIVE_THREAD_LOCALS).map(Callback::parts)
        else {
            return;
        };
        let slot = &self.slot;
        let flat = flat.filter(|_| takes_words && slot.follow_up.0.is_none());
        let flat = flat.map_or(ptr::null(), |own| &raw const own.entry);
        if slot.frames.replace(Arc::as_ptr(frames).cast()) != slot.frames.get() {
            self.frames.borrow_mut().push(frames.clone());
        }
        slot.current.set(current.cast());
        slot.label.set(ptr::from_ref(label).cast_mut().cast());
        self.owners.borrow_mut().push(owner);
        slot.data.set(data);
        slot.flat.set(flat);
        slot.call.set(Some(call));
    }

    /// Leaves calls to the host. Returns the owners that no call needs any more.
    pub fn close(&self) -> Vec<Rc<dyn Any>> {
        self.slot.call.set(None);
        self.slot.flat.set(ptr::null());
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

    impl Callee for Callback {
        fn callback(&self) -> Option<&Callback> {
            Some(self)
        }

        fn flat_callback(&self) -> Option<&FlatCallback> {
            None
        }
    }

    #[test]
    #[cfg_attr(all(windows, target_env = "gnu"), ignore = "no slot opens there")]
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
        slot.open(Rc::new(callback), &7, (&frames, &CURRENT), Abilities::default());
        let call = || Buffer::default().fill(99, |reply| slot.slot.call(&[], reply));
        assert_eq!([call(), call()], [Some(Status::OK), None]);
        assert!(frames.labels().next().is_none() && CURRENT.get().is_none());
        drop(slot.close());
        assert_eq!(Rc::strong_count(&witness), 1);
    }
}
