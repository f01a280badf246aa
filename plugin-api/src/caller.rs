//! What a feature can do from any thread.

use std::collections::BTreeMap;

use crate::internal::host_link::HostLink;
use crate::{Descriptors, Error, Tree};
use plugyard_protocol::messages::{Order, Request, TreeName};

/// What a [`Cx`](crate::Cx) and a [`Handle`](crate::Handle) have in common. Take an `&impl Caller` in a function that should work on any thread.
///
/// You can dispatch events, fire hooks and call handlers through either.
///
/// ```
/// # use plugyard_api::prelude::*;
/// fn stop_if_drained(caller: &impl Caller) -> Result {
///     if caller.context().get_or("jobs.left", 0)? == 0 {
///         caller.shutdown()?;
///     }
///     Ok(())
/// }
/// # fn main() {}
/// ```
///
/// # Errors
/// Each method fails with [`ErrorKind::Unavailable`](crate::ErrorKind::Unavailable) once the feature has been disposed.
/// `reload` and `disable` only ask for a change. If the change then fails, the host logs that.
pub trait Caller {
    /// No other crate can make a `HostLink`, which seals the trait.
    #[doc(hidden)]
    fn link(&self) -> HostLink<'_>;

    /// For the caller inside a client, the slot of the method at `index`.
    #[doc(hidden)]
    #[inline(always)]
    fn slot(&self, _index: usize) -> Option<&plugyard_abi::lane::Slot> {
        None
    }

    /// The values that the features of this environment share.
    fn context(&self) -> Tree<'_> {
        Tree::new(self.link(), TreeName::Context)
    }

    /// The settings of every feature, each under its id. A service may set them during
    /// [`phase::SETTINGS`](crate::phase::SETTINGS).
    fn settings(&self) -> Tree<'_> {
        Tree::new(self.link(), TreeName::Settings)
    }

    /// The sockets and files that the host keeps open for this feature across reloads.
    fn descriptors(&self) -> Descriptors<'_> {
        Descriptors(self.link())
    }

    /// The address of each environment, by name, and of each instance of a multi one.
    fn topology(&self) -> Result<BTreeMap<String, String>, Error> {
        self.link().ask(&Request::Topology)
    }

    /// Asks for a feature, even this one, to be reloaded after the current handler has returned.
    fn reload(&self, id: &str) -> Result<(), Error> {
        self.link().tell(&Request::Order(Order::Reload(id.to_owned())))
    }

    /// Asks for a feature, even this one, to be stopped after the current handler has returned.
    fn disable(&self, id: &str) -> Result<(), Error> {
        self.link().tell(&Request::Order(Order::Disable(id.to_owned())))
    }

    /// Asks for the host to shut down in order, after the current handler has returned.
    fn shutdown(&self) -> Result<(), Error> {
        self.link().tell(&Request::Order(Order::Shutdown))
    }
}
