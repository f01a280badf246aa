//! Tells somebody, such as an embedder's own loop, to look again.

use std::sync::{Arc, OnceLock};

/// Calls a function, once it has been given one. Any thread may use it.
#[derive(Clone, Default)]
pub struct LoopNotifier(Arc<Functions>);

#[derive(Default)]
struct Functions {
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// Ends a wait of the loop that is not on its channels.
    interrupt: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl LoopNotifier {
    /// Gives it the function, unless it has one.
    pub fn set(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.0.wake.get_or_init(|| Box::new(wake));
    }

    pub(crate) fn set_interrupt(&self, interrupt: impl Fn() + Send + Sync + 'static) {
        self.0.interrupt.get_or_init(|| Box::new(interrupt));
    }

    /// Calls the function.
    #[inline]
    pub fn wake(&self) {
        self.0.interrupt.get().inspect(|interrupt| interrupt());
        self.wake_if(|| true);
    }

    /// Asks `is_due` only if there is somebody to wake.
    #[inline]
    pub(crate) fn wake_if(&self, is_due: impl FnOnce() -> bool) {
        if let Some(wake) = self.0.wake.get().filter(|_| is_due()) {
            wake();
        }
    }
}
