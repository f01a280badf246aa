//! Records what happens while features start, nested by cause.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

/// Gets the actions of each boot or reload, when it is over.
pub(crate) type Tracer = Box<dyn Fn(&[TraceEntry])>;

/// One thing that was done during a boot or a reload.
#[derive(Debug)]
#[non_exhaustive]
pub struct TraceEntry {
    /// How many entries it is nested in.
    pub depth: usize,
    /// What was done, as in `setup stats`.
    pub name: String,
    /// The priority, if it is a hook's handler.
    pub priority: Option<i32>,
    /// How long it took.
    pub duration: Duration,
    /// Whether it failed.
    pub has_failed: bool,
    /// When it began.
    pub start: Instant,
}

pub(crate) struct Trace {
    tracer: Option<Tracer>,
    /// `None` while no features are changing.
    actions: RefCell<Option<Vec<TraceEntry>>>,
    depth: Cell<usize>,
}

impl Trace {
    pub(crate) fn new(tracer: Option<Tracer>) -> Self {
        Self { tracer, actions: RefCell::new(None), depth: Cell::new(0) }
    }

    /// Records from now until `flush`.
    pub(crate) fn start(&self) {
        self.actions.replace(self.tracer.is_some().then(Vec::new));
    }

    /// Begins an action. Those that begin before `leave` are nested in it.
    pub(crate) fn begin(
        &self,
        name: impl FnOnce() -> String,
        priority: Option<i32>,
    ) -> Option<usize> {
        let depth = self.depth.replace(self.depth.get() + 1);
        self.actions.borrow_mut().as_mut().map(|actions| {
            let (duration, start) = (Duration::ZERO, Instant::now());
            actions.push(TraceEntry {
                depth,
                name: name(),
                priority,
                duration,
                has_failed: false,
                start,
            });
            actions.len() - 1
        })
    }

    pub(crate) fn leave(&self) {
        self.depth.update(|depth| depth - 1);
    }

    /// Apart from `leave`, since an action's thread may run on beside the next action.
    pub(crate) fn end(&self, action: Option<usize>, has_succeeded: bool) {
        let mut actions = self.actions.borrow_mut();
        if let Some(action) = action.and_then(|index| actions.as_mut()?.get_mut(index)) {
            (action.duration, action.has_failed) = (action.start.elapsed(), !has_succeeded);
        }
    }

    pub(crate) fn record<T, E>(
        &self,
        name: impl FnOnce() -> String,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let action = self.begin(name, None);
        let outcome = work();
        self.leave();
        self.end(action, outcome.is_ok());
        outcome
    }

    pub(crate) fn flush(&self) {
        let actions = self.actions.take().filter(|actions| !actions.is_empty());
        self.tracer.as_ref().zip(actions).inspect(|(tracer, actions)| tracer(actions));
    }
}
