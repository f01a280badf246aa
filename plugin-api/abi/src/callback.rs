//! Closures that one side makes and the other calls.

use std::cell::Cell;
use std::ffi::c_void;
use std::marker::PhantomData;
use std::ptr;

use abi_stable::StableAbi;

use crate::guard::drop_guarded;
use crate::{Bytes, Sink, Status, guard};

/// An owned closure from bytes to bytes. It stays on the thread that made it, and may be
/// re-entered.
#[repr(C)]
#[derive(Debug, StableAbi)]
pub struct Callback {
    data: *mut c_void,
    call: unsafe extern "C" fn(data: *mut c_void, input: Bytes<'_>, reply: &mut Sink<'_>) -> Status,
    drop: unsafe extern "C" fn(data: *mut c_void),
}

pub(crate) type CallFn = unsafe extern "C" fn(*mut c_void, Bytes<'_>, &mut Sink<'_>) -> Status;

frozen!(Callback, 24, data @ 0, call @ 8, drop @ 16);

impl Callback {
    /// Wraps `closure` in the panic guard, for its calls and for its drop.
    pub fn new<F>(closure: F) -> Self
    where
        F: Fn(&[u8], &mut Sink<'_>) -> Status + 'static,
    {
        unsafe extern "C" fn call<F: Fn(&[u8], &mut Sink<'_>) -> Status>(
            data: *mut c_void,
            input: Bytes<'_>,
            reply: &mut Sink<'_>,
        ) -> Status {
            // SAFETY: `data` is the box made below, which lives until `drop_box`.
            let closure = unsafe { &*data.cast::<F>() };
            guard(reply, |reply| closure(input.get(), reply))
        }

        Self { data: Box::into_raw(Box::new(closure)).cast(), call: call::<F>, drop: drop_box::<F> }
    }

    /// A callback whose first call runs `closure`, and whose later calls fail.
    fn once(closure: impl FnOnce(&mut Sink<'_>) -> Status + 'static) -> Self {
        let closure = Cell::new(Some(closure));
        Self::new(move |_, reply| match closure.take() {
            Some(closure) => closure(reply),
            None => Status::UNAVAILABLE,
        })
    }

    /// What `call` calls, for as long as this lives.
    pub(crate) fn parts(&self) -> (CallFn, *mut c_void) {
        (self.call, self.data)
    }

    /// Calls the closure.
    #[inline]
    pub fn call(&self, input: &[u8], reply: &mut Sink<'_>) -> Status {
        // SAFETY: `call` was made for `data`, and `Self` is `!Send`, so this is its thread.
        unsafe { (self.call)(self.data, input.into(), reply) }
    }
}

impl Drop for Callback {
    fn drop(&mut self) {
        // SAFETY: `drop` was made for `data`, which is never used again.
        unsafe { (self.drop)(self.data) }
    }
}

/// Frees a box on the side that allocated it.
///
/// # Safety
/// `data` came from `Box::<T>::into_raw` and is never used again.
pub(crate) unsafe extern "C" fn drop_box<T>(data: *mut c_void) {
    // SAFETY: the caller's promise.
    drop_guarded(unsafe { Box::from_raw(data.cast::<T>()) });
}

/// A closure to run once, on any thread.
#[repr(transparent)]
#[derive(Debug, StableAbi)]
pub struct Job(Callback);

// SAFETY: the only constructor demands a `Send` closure.
unsafe impl Send for Job {}

impl Job {
    /// Wraps `closure` in the panic guard.
    pub fn new(closure: impl FnOnce(&mut Sink<'_>) -> Status + Send + 'static) -> Self {
        Self(Callback::once(closure))
    }

    /// Runs the closure.
    pub fn run(self, reply: &mut Sink<'_>) -> Status {
        self.0.call(&[], reply)
    }
}

/// A borrowed closure that writes an event's arguments, so they go straight into the queue.
///
/// Valid on the calling thread until the function that was given it returns.
#[repr(C)]
#[derive(Debug, StableAbi)]
pub struct Writer<'a> {
    data: *const c_void,
    write: unsafe extern "C" fn(data: *const c_void, sink: &mut Sink<'_>) -> Status,
    borrow: PhantomData<&'a u8>,
}

frozen!(Writer<'_>, 16, data @ 0, write @ 8);

impl<'a> Writer<'a> {
    /// Wraps `closure` in the panic guard.
    #[inline]
    pub fn new<F: Fn(&mut Sink<'_>) -> Status>(closure: &'a F) -> Self {
        unsafe extern "C" fn write<F: Fn(&mut Sink<'_>) -> Status>(
            data: *const c_void,
            sink: &mut Sink<'_>,
        ) -> Status {
            // SAFETY: `data` is the `&'a F` below, and the writer does not outlive `'a`.
            let closure = unsafe { &*data.cast::<F>() };
            guard(sink, |sink| closure(sink))
        }

        Self { data: ptr::from_ref(closure).cast(), write: write::<F>, borrow: PhantomData }
    }

    /// Calls the closure. After a failure `sink` holds the message.
    #[inline]
    pub fn write(self, sink: &mut Sink<'_>) -> Status {
        // SAFETY: `write` was made for `data`, which is still borrowed.
        unsafe { (self.write)(self.data, sink) }
    }
}
