//! How a future gets back to its feature.

use std::fmt;
use std::ops::Deref;
use std::rc::Rc;

use crate::internal::cell::FeatureCell;
use crate::internal::host_link::HostLink;
use crate::{Caller, Cx, Error, ErrorKind};

/// What async code has in place of `self`: a way to borrow the feature for a moment.
///
/// A feature is never borrowed across an `await`, so it gets its events and its other calls while its
/// futures wait. This is also a [`Cx`], and like that it stays on the main thread.
///
/// ```
/// # use std::time::Duration;
/// # use plugyard_api::prelude::*;
/// #[service]
/// trait Prices {
///     async fn quote(&self, item: &str) -> Result<u64>;
/// }
///
/// struct Shop {
///     quotes: u64,
/// }
///
/// impl Prices for Shop {
///     async fn quote(this: This<Self>, item: &str) -> Result<u64> {
///         this.sleep(Duration::from_millis(300)).await;
///         this.update(|shop| shop.quotes += 1)?;
///         Ok(100 * item.len() as u64)
///     }
/// }
/// ```
///
/// # Errors
/// [`update`](Self::update) fails with [`ErrorKind::Busy`] if the feature is already borrowed.
pub struct This<F> {
    cx: Cx,
    feature: Rc<FeatureCell<F>>,
}

impl<F> This<F> {
    pub(crate) fn new(cx: Cx, feature: Rc<FeatureCell<F>>) -> Self {
        Self { cx, feature }
    }

    /// Borrows the feature while `body` runs, and returns what that returns.
    ///
    /// Fails with [`ErrorKind::Busy`] if the feature is borrowed already, as inside another `update`.
    pub fn update<T>(&self, body: impl FnOnce(&mut F) -> T) -> Result<T, Error> {
        self.feature.exclusive(|feature| Ok(body(feature))).map_err(|_| {
            let message = format_args!(
                "{} is in the middle of a call, or not running, so its future cannot borrow it\n\
                 help: await calls instead of waiting for them, or wrap the wait in `cx.lend(self, ..)`",
                self.id()
            );
            Error::new(ErrorKind::Busy, message)
        })
    }
}

impl<F> Clone for This<F> {
    fn clone(&self) -> Self {
        Self::new(self.cx.clone(), self.feature.clone())
    }
}

impl<F> Deref for This<F> {
    type Target = Cx;

    fn deref(&self) -> &Cx {
        &self.cx
    }
}

impl<F> AsRef<Cx> for This<F> {
    fn as_ref(&self) -> &Cx {
        &self.cx
    }
}

impl<F> Caller for This<F> {
    #[inline]
    fn link(&self) -> HostLink<'_> {
        self.cx.link()
    }
}

impl<F> fmt::Debug for This<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("This").field(&self.id()).finish()
    }
}
