//! The calls into plugins that are in progress, where the watchdog can see them.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicUsize};

/// Calls nest this deep at most, so that features that call each other for ever get an error.
pub const MAX_NESTING: usize = 128;

/// A label of type `L` for each call. The main thread writes it, and any thread may read it.
///
/// A plugin never looks at a label. It only copies one that the host has put in its slot.
#[repr(C)]
#[derive(Debug)]
pub struct Frames<L: 'static = ()> {
    /// How many calls there are.
    pub depth: AtomicUsize,
    /// While this is 0, a call need not tell the watchdog that it has begun.
    pub heartbeat: AtomicU8,
    /// Each is null, or a `&'static L`.
    pub(super) labels: [AtomicPtr<c_void>; MAX_NESTING + 1],
    /// Invariant, since labels are both stored and read through a shared reference.
    label: PhantomData<fn(&'static L) -> &'static L>,
}

frozen!(Frames, 1048, depth @ 0, heartbeat @ 8, labels @ 16);

impl<L: Sync> Frames<L> {
    /// With no call.
    pub fn new(heartbeat: u8) -> Self {
        let labels = [const { AtomicPtr::new(ptr::null_mut()) }; _];
        Self { depth: 0.into(), heartbeat: heartbeat.into(), labels, label: PhantomData }
    }

    /// Sets the label of the call at this depth.
    #[inline(always)]
    pub fn set(&self, depth: usize, label: &'static L) {
        self.labels[depth.min(MAX_NESTING)].store(ptr::from_ref(label).cast_mut().cast(), Release);
    }

    /// Outermost first.
    pub fn labels(&self) -> impl DoubleEndedIterator<Item = &'static L> {
        let labels = self.labels.iter().take(self.depth.load(Relaxed));
        // SAFETY: only `set` and a slot that is opened with the same `L` store one, each from a
        // `&'static L` and with `Release`.
        labels.filter_map(|label| unsafe { label.load(Acquire).cast::<L>().as_ref() })
    }
}
