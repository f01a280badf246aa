//! A way to a host from other threads.

use std::any::Any;
use std::fmt;

use plugyard_common::Error;

use crate::{Host, Status};

/// Lets other threads reach a [`Host`]. It is cheap to clone, and any thread may use it.
///
/// ```
/// let mut host = plugyard::Host::builder().start()?;
/// let controller = host.controller();
/// let thread = std::thread::spawn(move || {
///     let count = controller.with_host(|host| host.status().features.len());
///     controller.shutdown();
///     count
/// });
/// host.run()?;
/// assert_eq!(thread.join().unwrap()?, 0);
/// # Ok::<(), plugyard::Error>(())
/// ```
///
/// # Errors
/// [`with_host`](Self::with_host) fails if the host shuts down first, or if it is called on the host's own thread.
#[derive(Clone)]
pub struct Controller(pub(crate) plugyard_runtime::Controller);

impl Controller {
    /// How the features are doing. It answers even while a feature keeps the main thread.
    pub fn status(&self) -> Status {
        self.0.status()
    }

    /// Calls `function` on the host's thread, between two events, and waits for its result.
    ///
    /// Fails if the host is gone first, or if this is the host's own thread.
    pub fn with_host<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Host) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.0.with_owner(|owner| {
            let host = (owner as &mut dyn Any).downcast_mut();
            function(host.expect("only a `Host` gives out this controller"))
        })
    }

    /// Asks the host to shut down. [`Host::run`] then returns, and [`Host::pump`] returns [`Flow::Exit`](crate::Flow::Exit).
    pub fn shutdown(&self) {
        self.0.shutdown();
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller").finish_non_exhaustive()
    }
}
