//! What a feature can do from any thread.

use std::collections::BTreeMap;

use crate::internal::host_link::HostLink;
use crate::{Descriptors, Error, Tree};
use plugyard_protocol::messages::{Order, Request, TreeName};

/// A feature's way to the host: [`Cx`](crate::Cx) on the main thread, [`Handle`](crate::Handle) on
/// any. Events are dispatched, hooks fired and handlers called through either.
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

    /// The values that the features of this host share.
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
