//! Records what happens while features start, nested by cause.

use std::time::{Duration, Instant};

use super::Runtime;

/// Gets the actions of each boot or reload, when it is over.
pub(crate) type Tracer = Box<dyn Fn(&[Action])>;

#[derive(Debug)]
pub(crate) struct Action {
    pub(crate) depth: usize,
    pub(crate) name: String,
    /// Of a hook's handler.
    pub(crate) priority: Option<i32>,
    pub(crate) duration: Duration,
    pub(crate) has_failed: bool,
    pub(crate) start: Instant,
}

pub(super) struct Trace {
    tracer: Option<Tracer>,
    actions: Vec<Action>,
    depth: usize,
}

impl Trace {
    pub(super) fn new(tracer: Option<Tracer>) -> Self {
        Self { tracer, actions: Vec::new(), depth: 0 }
    }
}

impl Runtime {
    /// Begins an action. Those that begin before `trace_leave` are nested in it.
    pub(super) fn trace_begin(
        &self,
        name: impl FnOnce() -> String,
        priority: Option<i32>,
    ) -> Option<usize> {
        let trace = &mut *self.trace.borrow_mut();
        let depth = trace.depth;
        trace.depth += 1;
        (trace.tracer.is_some() && self.in_transition.get()).then(|| {
            let (duration, start) = (Duration::ZERO, Instant::now());
            trace.actions.push(Action {
                depth,
                name: name(),
                priority,
                duration,
                has_failed: false,
                start,
            });
            trace.actions.len() - 1
        })
    }

    pub(super) fn trace_leave(&self) {
        self.trace.borrow_mut().depth -= 1;
    }

    /// Apart from `trace_leave`, since an action's thread may run on beside the next action.
    pub(super) fn trace_end(&self, action: Option<usize>, has_succeeded: bool) {
        let mut trace = self.trace.borrow_mut();
        if let Some(action) = action.and_then(|index| trace.actions.get_mut(index)) {
            (action.duration, action.has_failed) = (action.start.elapsed(), !has_succeeded);
        }
    }

    pub(super) fn traced<T, E>(
        &self,
        name: impl FnOnce() -> String,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let action = self.trace_begin(name, None);
        let outcome = work();
        self.trace_leave();
        self.trace_end(action, outcome.is_ok());
        outcome
    }

    pub(super) fn flush_trace(&self) {
        let trace = &mut *self.trace.borrow_mut();
        if let Some(tracer) = trace.tracer.as_ref().filter(|_| !trace.actions.is_empty()) {
            tracer(&std::mem::take(&mut trace.actions));
        }
    }
}
