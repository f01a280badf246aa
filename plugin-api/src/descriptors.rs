//! Sockets and files that stay open across a reload.

use plugyard_protocol::messages::{DescriptorRequest, Request};

use crate::internal::host_link::HostLink;
use crate::internal::owned_descriptor::{Numbered, receive};
use crate::{BoxError, Error, Result};

/// What the host can hold for a feature: a `TcpListener`, a `TcpStream`, a `UdpSocket` or a `File`.
///
/// On Unix it is also any other type that is `AsFd` and `From<OwnedFd>`, and on Windows `OwnedSocket`.
pub trait Descriptor: Numbered {}

impl<T: Numbered> Descriptor for T {}

/// The descriptors that the host holds for one feature, each under a name.
///
/// The next build of the feature finds them, and so does the old one after a rollback. The host closes
/// those that the build has not asked for when its `run` returns. It closes all of them when the feature stops.
/// Any thread may use this, and it never waits for the main thread.
///
/// ```
/// # use std::net::TcpListener;
/// # use plugyard_api::prelude::*;
/// fn listen(cx: &Cx, address: &str) -> Result<TcpListener> {
///     // With the address in the name, a new setting gives a new socket.
///     cx.descriptors().get_or_open(address, || TcpListener::bind(address))
/// }
/// ```
///
/// # Errors
/// Each method fails if the feature has been disposed, or if the process has no descriptor left for a duplicate.
#[derive(Clone, Copy, Debug)]
pub struct Descriptors<'a>(pub(crate) HostLink<'a>);

impl Descriptors<'_> {
    /// A duplicate of the descriptor of this name. If the host holds none, `open` makes it, and the
    /// host holds a duplicate from then on.
    pub fn get_or_open<T: Descriptor, E: Into<BoxError>>(
        &self,
        name: &str,
        open: impl FnOnce() -> Result<T, E>,
    ) -> Result<T> {
        if let Some(held) = receive(self.0, DescriptorRequest::Get(name))? {
            return Ok(held);
        }
        let opened = open().map_err(Into::into)?;
        self.insert(name, &opened)?;
        Ok(opened)
    }

    /// Gives the host a duplicate of `descriptor` to hold. It replaces any other descriptor of this name.
    pub fn insert(&self, name: &str, descriptor: &impl Descriptor) -> Result<(), Error> {
        let request = DescriptorRequest::Insert(name, descriptor.number());
        self.0.tell(&Request::Descriptor(request))
    }

    /// Takes the descriptor of this name from the host, which then holds it no longer.
    pub fn take<T: Descriptor>(&self, name: &str) -> Result<Option<T>, Error> {
        receive(self.0, DescriptorRequest::Take(name))
    }

    /// The names of those that the host holds, in alphabetical order.
    pub fn names(&self) -> Result<Vec<String>, Error> {
        self.0.ask(&Request::Descriptor(DescriptorRequest::Names))
    }
}
