//! The calls into plugins that are in progress, where the watchdog and a crash report can see them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::atomic::AtomicCell;

use super::watchdog::Pulse;
use crate::load::activity::{self, Label};

/// Calls nest this deep at most, so that features that call each other for ever get an error.
pub(super) const MAX_NESTING: usize = 128;

type Slot = AtomicCell<Option<&'static Label>>;

/// Written by the main thread alone, with plain stores.
pub(super) struct Stack {
    depth: AtomicUsize,
    labels: [Slot; MAX_NESTING + 1],
    /// The task that the main thread waits for, and the depth at which it does.
    awaited: AtomicCell<Option<(&'static Label, usize)>>,
    pub(super) pulse: Pulse,
}

/// One level of the stack, until it is dropped. The listeners of an event take turns in one.
pub(super) struct Frame<'a> {
    stack: &'a Stack,
    slot: &'a Slot,
    depth: usize,
    outer: Option<&'static Label>,
}

impl Stack {
    pub(super) fn new(pulse: Pulse) -> Arc<Self> {
        let (depth, awaited) = Default::default();
        Arc::new(Self { depth, labels: [const { Slot::new(None) }; _], awaited, pulse })
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.depth.load(Relaxed) == 0
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.depth.load(Relaxed) >= MAX_NESTING
    }

    /// Outermost first.
    pub(super) fn labels(&self) -> impl DoubleEndedIterator<Item = &'static Label> {
        self.labels.iter().take(self.depth.load(Relaxed)).filter_map(Slot::load)
    }

    /// Whose code keeps the main thread.
    pub(super) fn occupant(&self) -> Option<&'static Label> {
        match self.awaited.load() {
            Some((task, depth)) if depth == self.depth.load(Relaxed) => Some(task),
            _ => self.labels().next_back(),
        }
    }

    #[inline(always)]
    pub(super) fn push(&self) -> Frame<'_> {
        let (depth, outer) = (self.depth.load(Relaxed), activity::current());
        self.depth.store(depth + 1, Relaxed);
        self.pulse.beat();
        Frame { stack: self, slot: &self.labels[depth.min(MAX_NESTING)], depth, outer }
    }

    /// Lays the time that `wait` takes to `task`, apart from the calls that are served meanwhile.
    pub(super) fn awaiting<T>(&self, task: Option<&'static Label>, wait: impl FnOnce() -> T) -> T {
        let outer = self.awaited.swap(task.map(|task| (task, self.depth.load(Relaxed))));
        self.pulse.beat();
        let outcome = wait();
        self.awaited.store(outer);
        outcome
    }
}

impl Frame<'_> {
    /// Notes whose code is about to run.
    #[inline(always)]
    pub(super) fn enter(&self, label: &'static Label) {
        self.slot.store(Some(label));
        activity::set(Some(label));
    }
}

impl Drop for Frame<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.stack.depth.store(self.depth, Relaxed);
        activity::set(self.outer);
    }
}
