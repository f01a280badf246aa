//! Holds a feature, and decides at run time who may borrow it.

#![expect(unsafe_code, reason = "a lent feature is reached through a scoped pointer")]

use std::cell::{Cell, UnsafeCell};
use std::ptr::NonNull;

use crate::{Error, ErrorKind};

/// A `RefCell` whose current borrower can lend its `&mut` to the callbacks that it causes.
///
/// Each borrow and each loan sets `access` while its `body` runs, and puts it back afterwards. So
/// it always tells of the innermost one on this thread's stack.
#[derive(Debug)]
pub(crate) struct FeatureCell<F> {
    /// Empty during setup and after disposal.
    owned: UnsafeCell<Option<F>>,
    access: Cell<Access>,
    /// What `Lent` and `Read` stand for.
    borrowed: Cell<NonNull<F>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Access {
    Free,
    Lent,
    Read,
    Written,
}

impl<F> FeatureCell<F> {
    pub(crate) fn new(feature: Option<F>) -> Self {
        Self {
            owned: feature.into(),
            access: Access::Free.into(),
            borrowed: NonNull::dangling().into(),
        }
    }

    pub(crate) fn replace(&self, feature: Option<F>) -> Result<Option<F>, Error> {
        match self.access.get() {
            // SAFETY: nothing borrows it.
            Access::Free => Ok(unsafe { self.owned.get().replace(feature) }),
            _ => Err(busy()),
        }
    }

    #[inline(always)]
    pub(crate) fn exclusive<T>(
        &self,
        body: impl FnOnce(&mut F) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut feature = self.find(|access| access == Access::Lent)?;
        let _access = set(&self.access, Access::Written);
        // SAFETY: it was free, or its lender does not use it, and it is neither until the end.
        body(unsafe { feature.as_mut() })
    }

    #[inline(always)]
    pub(crate) fn shared<T>(&self, body: impl FnOnce(&F) -> Result<T, Error>) -> Result<T, Error> {
        let feature = self.find(|access| access != Access::Written)?;
        let _access = (set(&self.access, Access::Read), set(&self.borrowed, feature));
        // SAFETY: nobody writes to it, and nobody can begin to until the end.
        body(unsafe { feature.as_ref() })
    }

    pub(crate) fn lend<T>(&self, feature: &mut F, body: impl FnOnce() -> T) -> T {
        let _access = (set(&self.access, Access::Lent), set(&self.borrowed, feature.into()));
        body()
    }

    /// The feature, if it is free or if its borrower's access `allows` another.
    #[inline(always)]
    fn find(&self, allows: impl Fn(Access) -> bool) -> Result<NonNull<F>, Error> {
        match self.access.get() {
            Access::Free => {
                // SAFETY: nothing borrows it.
                unsafe { &mut *self.owned.get() }.as_mut().map(NonNull::from).ok_or_else(busy)
            }
            access => {
                std::hint::cold_path();
                if allows(access) { Ok(self.borrowed.get()) } else { Err(busy()) }
            }
        }
    }
}

/// Sets the cell until the result is dropped.
#[inline(always)]
fn set<T: Copy>(cell: &Cell<T>, value: T) -> impl Drop {
    struct Restore<'a, T: Copy>(&'a Cell<T>, T);
    impl<T: Copy> Drop for Restore<'_, T> {
        #[inline(always)]
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }
    Restore(cell, cell.replace(value))
}

/// The host replaces this message with the chain of calls.
#[cold]
fn busy() -> Error {
    Error::new(ErrorKind::Busy, "the feature is busy")
}
