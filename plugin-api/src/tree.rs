//! Values that are read and written by dotted path.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::internal::host_link::HostLink;
use crate::internal::{Raw, Shape, encode};
use crate::{Error, ErrorKind};
use plugyard_protocol::messages::{Request, TreeName};

/// The host's [context](crate::Caller::context) or [settings](crate::Caller::settings), as a tree of values.
///
/// A tree can hold whatever JSON can. A path such as `server.ports.0` names keys and positions in lists.
///
/// ```
/// # use plugyard_api::prelude::*;
/// fn second_peer(cx: &Cx) -> Result<String> {
///     cx.context().set("cluster.peers", ["a", "b"])?;
///     Ok(cx.context().get("cluster.peers.1")?)
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// Any thread may get a tree from its `Cx` or `Handle`. On another thread, each use waits for the main thread.
///
/// # Errors
/// Reading fails if the value is not of the type that you ask for. The settings can be set only during
/// [`phase::SETTINGS`](crate::phase::SETTINGS).
#[derive(Clone, Copy, Debug)]
pub struct Tree<'a> {
    link: HostLink<'a>,
    name: TreeName,
}

impl<'a> Tree<'a> {
    pub(crate) fn new(link: HostLink<'a>, name: TreeName) -> Self {
        Self { link, name }
    }

    /// The value at `path`. Fails if there is none, or if it is no `T`.
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        let missing =
            || Error::new(ErrorKind::NotFound, format_args!("nothing is set at `{path}`"));
        self.find(path)?.ok_or_else(missing)
    }

    /// The value at `path`, or `default` if there is none. Fails if it is no `T`.
    pub fn get_or<T: DeserializeOwned>(&self, path: &str, default: T) -> Result<T, Error> {
        Ok(self.find(path)?.unwrap_or(default))
    }

    /// Stores `value` at `path`, and makes the tables on the way there.
    pub fn set(&self, path: &str, value: impl Serialize) -> Result<(), Error> {
        self.link.tell(&Request::Set(self.name, path, Raw(&encode(&value)?)))
    }

    fn find<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, Error> {
        self.link.ask(&Request::Get(self.name, path, Shape::of::<T>()))
    }
}
