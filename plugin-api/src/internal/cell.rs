//! Holds a feature, and decides at run time who may borrow it.

#![expect(unsafe_code, reason = "a lent feature is reached through a scoped pointer")]

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;

use crate::{Error, ErrorKind};

/// A `RefCell` whose current borrower can lend its `&mut` to the callbacks that it causes.
#[derive(Debug)]
pub(crate) struct FeatureCell<F> {
    /// Empty during setup and after disposal.
    owned: RefCell<Option<F>>,
    /// Points into the frame of the innermost `lend`, whose own `RefCell` guards the feature.
    lent: Cell<Option<NonNull<RefCell<NonNull<F>>>>>,
}

impl<F> FeatureCell<F> {
    pub(crate) fn new(feature: Option<F>) -> Self {
        Self { owned: RefCell::new(feature), lent: Cell::new(None) }
    }

    pub(crate) fn replace(&self, feature: Option<F>) -> Result<Option<F>, Error> {
        let mut owned = self.owned.try_borrow_mut().map_err(|_| busy())?;
        Ok(std::mem::replace(&mut owned, feature))
    }

    #[inline]
    pub(crate) fn exclusive<T>(
        &self,
        body: impl FnOnce(&mut F) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Some(loan) = self.lent.get() else {
            return body(
                self.owned.try_borrow_mut().map_err(|_| busy())?.as_mut().ok_or_else(busy)?,
            );
        };
        // SAFETY: `lend` is further up this thread's stack, so its frame outlives this call.
        let mut feature = unsafe { loan.as_ref() }.try_borrow_mut().map_err(|_| busy())?;
        // SAFETY: `lend` holds the `&mut F` without using it, and the borrow above is exclusive.
        body(unsafe { feature.as_mut() })
    }

    #[inline]
    pub(crate) fn shared<T>(&self, body: impl FnOnce(&F) -> Result<T, Error>) -> Result<T, Error> {
        let Some(loan) = self.lent.get() else {
            return body(self.owned.try_borrow().map_err(|_| busy())?.as_ref().ok_or_else(busy)?);
        };
        // SAFETY: as in `exclusive`.
        let feature = unsafe { loan.as_ref() }.try_borrow().map_err(|_| busy())?;
        // SAFETY: as in `exclusive`; the borrow above rules out an exclusive one.
        body(unsafe { feature.as_ref() })
    }

    pub(crate) fn lend<T>(&self, feature: &mut F, body: impl FnOnce() -> T) -> T {
        struct Restore<'a, T: Copy>(&'a Cell<T>, T);
        impl<T: Copy> Drop for Restore<'_, T> {
            fn drop(&mut self) {
                self.0.set(self.1);
            }
        }

        let loan = RefCell::new(NonNull::from(feature));
        let _restore = Restore(&self.lent, self.lent.replace(Some(NonNull::from(&loan))));
        body()
    }
}

/// The host replaces this message with the chain of calls.
#[cold]
fn busy() -> Error {
    Error::new(ErrorKind::Busy, "the feature is busy")
}
