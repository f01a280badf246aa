//! The calls into plugins that are in progress, where the watchdog and a crash report can see them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{self, Relaxed};

use crossbeam_channel::Sender;
use crossbeam_utils::atomic::AtomicCell;
use plugyard_abi::lane::{Frames, MAX_NESTING};
use plugyard_loader::activity::{self, Label};

/// Written by the main thread alone, with plain stores.
pub(crate) struct Stack {
    /// Shared with plugins, whose calls through the lane write it too.
    pub(crate) frames: Arc<Frames<Label>>,
    /// The task that the main thread waits for, and the depth at which it does.
    awaited: AtomicCell<Option<(&'static Label, usize)>>,
    pub(crate) heartbeat: Heartbeat,
}

/// One level of the stack, until it is dropped. The listeners of an event take turns in one.
pub(crate) struct Frame<'a> {
    frames: &'a Frames<Label>,
    depth: usize,
    outer: Option<&'static Label>,
}

impl Stack {
    /// `alarm` gets a message when a call begins while the watchdog sleeps.
    pub(crate) fn new(alarm: Sender<()>) -> Arc<Self> {
        let frames = Arc::new(Frames::new(ASLEEP));
        let heartbeat = Heartbeat { frames: frames.clone(), alarm };
        Arc::new(Self { frames, awaited: AtomicCell::default(), heartbeat })
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.frames.depth.load(Relaxed) == 0
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.frames.depth.load(Relaxed) >= MAX_NESTING
    }

    /// Outermost first.
    pub(crate) fn labels(&self) -> impl DoubleEndedIterator<Item = &'static Label> {
        self.frames.labels()
    }

    /// Whose code keeps the main thread.
    pub(crate) fn occupant(&self) -> Option<&'static Label> {
        match self.awaited.load() {
            Some((task, depth)) if depth == self.frames.depth.load(Relaxed) => Some(task),
            _ => self.labels().next_back(),
        }
    }

    #[inline(always)]
    pub(crate) fn push(&self) -> Frame<'_> {
        let (depth, outer) = (self.frames.depth.load(Relaxed), activity::current());
        self.frames.depth.store(depth + 1, Relaxed);
        self.heartbeat.beat();
        Frame { frames: &self.frames, depth, outer }
    }

    /// Charges the time that `wait` takes to `task`, apart from the calls that are served meanwhile.
    pub(crate) fn awaiting<T>(&self, task: Option<&'static Label>, wait: impl FnOnce() -> T) -> T {
        let outer = self.awaited.swap(task.map(|task| (task, self.frames.depth.load(Relaxed))));
        self.heartbeat.beat();
        let outcome = wait();
        self.awaited.store(outer);
        outcome
    }
}

impl Frame<'_> {
    /// Notes whose code is about to run.
    #[inline(always)]
    pub(crate) fn enter(&self, label: &'static Label) {
        self.frames.set(self.depth, label);
        activity::set(Some(label));
    }
}

impl Drop for Frame<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.frames.depth.store(self.depth, Relaxed);
        activity::set(self.outer);
    }
}

/// The watchdog sleeps until the next call.
const ASLEEP: u8 = 1;
/// A call has begun since it last looked. Further ones need not say so, and only read the state.
const FRESH: u8 = 0;
const SEEN: u8 = 2;

/// Tells the watchdog that the main thread moves. Dropping it ends the watch.
pub(crate) struct Heartbeat {
    frames: Arc<Frames<Label>>,
    alarm: Sender<()>,
}

impl Heartbeat {
    #[inline(always)]
    pub(crate) fn beat(&self) {
        if self.frames.heartbeat.load(Ordering::Relaxed) != FRESH {
            self.refresh();
        }
    }

    #[cold]
    fn refresh(&self) {
        if self.frames.heartbeat.swap(FRESH, Ordering::AcqRel) == ASLEEP {
            let _ = self.alarm.try_send(());
        }
    }

    /// Whether a call has begun since the last look.
    pub(crate) fn look(&self) -> bool {
        self.frames.heartbeat.swap(SEEN, Ordering::AcqRel) == FRESH
    }

    /// Fails if a call has begun since the last look.
    pub(crate) fn try_to_sleep(&self) -> bool {
        self.frames
            .heartbeat
            .compare_exchange(SEEN, ASLEEP, Ordering::AcqRel, Ordering::Relaxed)
            .is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_nest_and_each_puts_back_the_label_of_the_thread() {
        let (stack, [a, b]) =
            (Stack::new(crossbeam_channel::bounded(1).0), ["a", "b"].map(|id| Label::new(id, "x")));
        let features = || Vec::from_iter(stack.labels().map(|label| label.feature));
        let outer = stack.push();
        outer.enter(a);
        let inner = stack.push();
        inner.enter(b);
        assert_eq!(features(), ["a", "b"]);
        drop(inner);
        assert_eq!((features(), activity::current().unwrap().feature), (vec!["a"], "a"));
        drop(outer);
        assert!(stack.is_empty() && activity::current().is_none());
    }

    #[test]
    fn a_wait_is_laid_to_the_task_except_while_a_call_is_served() {
        let (stack, [task, served]) = (
            Stack::new(crossbeam_channel::bounded(1).0),
            ["task", "served"].map(|id| Label::new(id, "x")),
        );
        let occupant = || stack.occupant().map(|label| label.feature);
        stack.awaiting(Some(task), || {
            assert_eq!(occupant(), Some("task"));
            let frame = stack.push();
            frame.enter(served);
            assert_eq!(occupant(), Some("served"));
        });
        assert_eq!(occupant(), None);
    }

    #[test]
    fn only_the_first_call_after_a_rest_wakes_the_watchdog() {
        let (alarm, woken) = crossbeam_channel::bounded(9);
        let stack = Stack::new(alarm);
        (0..3).for_each(|_| drop(stack.push()));
        assert!(woken.len() == 1 && !stack.heartbeat.try_to_sleep());
        assert!(stack.heartbeat.look() && stack.heartbeat.try_to_sleep());
        drop(stack.push());
        assert_eq!(woken.len(), 2);
    }
}
