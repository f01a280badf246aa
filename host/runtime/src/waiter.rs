//! Lets a part of the runtime wait on the main thread, which goes on answering other threads meanwhile.
//!
//! Answering a thread can call into any part, so this is the only reference from a part back to the `Server`.

use std::rc::Weak;
use std::time::Instant;

pub(crate) trait Serve {
    /// Answers calls and polls futures, but delivers no events, until `is_done` or the deadline.
    fn serve_until(&self, deadline: Option<Instant>, is_done: &dyn Fn() -> bool);
}

#[derive(Clone)]
pub(crate) struct Waiter(pub(crate) Weak<dyn Serve>);

impl Waiter {
    pub(crate) fn wait_until(&self, deadline: Option<Instant>, is_done: impl Fn() -> bool) {
        if let Some(server) = self.0.upgrade() {
            server.serve_until(deadline, &is_done);
        }
    }
}
