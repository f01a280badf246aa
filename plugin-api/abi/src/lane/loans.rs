//! Bytes that a caller lends to its callee for the length of one call.
//!
//! They travel beside the payload, which only says which loan an argument is. So no payload, whoever
//! has written it, can lead to memory that is not on loan.

use std::cell::Cell;
use std::marker::PhantomData;
use std::{ptr, slice};

/// A `&[u8]` or a `&mut [u8]`.
#[repr(C)]
#[derive(Debug)]
pub struct Loan<'a> {
    data: *mut u8,
    len: usize,
    is_mutable: bool,
    borrow: PhantomData<&'a mut u8>,
}

frozen!(Loan<'_>, 24, data @ 0, len @ 8, is_mutable @ 16);

impl<'a> From<&'a [u8]> for Loan<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self {
            data: bytes.as_ptr().cast_mut(),
            len: bytes.len(),
            is_mutable: false,
            borrow: PhantomData,
        }
    }
}

impl<'a> From<&'a mut [u8]> for Loan<'a> {
    #[inline]
    fn from(bytes: &'a mut [u8]) -> Self {
        Self { len: bytes.len(), data: bytes.as_mut_ptr(), is_mutable: true, borrow: PhantomData }
    }
}

impl Loan<'_> {
    /// The bytes.
    #[inline]
    pub fn get(&self) -> &[u8] {
        // SAFETY: both parts come from one slice, and while it is lent this is borrowed mutably.
        unsafe { slice::from_raw_parts(self.data, self.len) }
    }

    /// The bytes, if they may be changed.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: both parts come from one mutable slice.
        self.is_mutable.then(|| unsafe { slice::from_raw_parts_mut(self.data, self.len) })
    }
}

/// Where the innermost caller's loans wait for its callee.
#[repr(C)]
#[derive(Debug)]
pub struct Loans(Cell<Offer>);

frozen!(Loans, 16);

/// The `&mut [Loan]` of a call of `lend` that is on this thread's stack, and that nobody has borrowed.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
struct Offer {
    first: *mut Loan<'static>,
    len: usize,
}

const NONE: Offer = Offer { first: ptr::dangling_mut(), len: 0 };

impl Default for Loans {
    fn default() -> Self {
        Self(NONE.into())
    }
}

impl Loans {
    /// Offers `loans` to whoever borrows while `call` runs.
    #[inline]
    pub fn lend<T>(&self, loans: &mut [Loan<'_>], call: impl FnOnce() -> T) -> T {
        let _outer = self.replace(Offer { len: loans.len(), first: loans.as_mut_ptr().cast() });
        call()
    }

    /// Gives `body` what is on offer. Nobody else can borrow that until it returns.
    #[inline]
    pub fn borrow<T>(&self, body: impl FnOnce(&mut Borrowed<'_>) -> T) -> T {
        let offer = self.replace(NONE);
        // SAFETY: the lender's frame is further out, and leaves its loans alone. They are off offer
        // until `offer` is dropped, and `body` must accept any lifetime, so it keeps nothing.
        let loans = unsafe { slice::from_raw_parts_mut(offer.1.first.cast(), offer.1.len) };
        body(&mut Borrowed(loans.iter_mut(), 0))
    }

    #[inline]
    fn replace(&self, offer: Offer) -> Restore<'_> {
        Restore(self, self.0.replace(offer))
    }
}

struct Restore<'a>(&'a Loans, Offer);

impl Drop for Restore<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.set(self.1);
    }
}

/// The loans of one call, and how many have been passed. Each is handed out at most once.
#[derive(Debug, Default)]
pub struct Borrowed<'a>(slice::IterMut<'a, Loan<'a>>, usize);

impl<'a> Borrowed<'a> {
    /// The loan at this position, unless it or a later one has been taken.
    #[inline]
    pub fn take(&mut self, position: usize) -> Option<&'a [u8]> {
        self.next(position).map(|loan| loan.get())
    }

    /// The same, if it may be changed.
    #[inline]
    pub fn take_mut(&mut self, position: usize) -> Option<&'a mut [u8]> {
        self.next(position)?.get_mut()
    }

    #[inline]
    fn next(&mut self, position: usize) -> Option<&'a mut Loan<'a>> {
        let skipped = position.checked_sub(self.1)?;
        self.1 = position.saturating_add(1);
        self.0.nth(skipped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loan_has_one_borrower_at_a_time_and_is_gone_after_its_call() {
        let (loans, mut bytes) = (Loans::default(), [1u8]);
        let is_offered = || loans.borrow(|own| own.take(0).is_some());
        loans.lend(&mut [Loan::from(&[9u8][..]), Loan::from(&mut bytes[..])], || {
            loans.borrow(|own| assert!(own.take_mut(0).is_none()));
            loans.borrow(|own| {
                own.take_mut(1).unwrap()[0] += 1;
                assert!(own.take(1).is_none() && !is_offered());
            });
            assert!(is_offered());
        });
        assert!(bytes == [2] && !is_offered());
    }
}
