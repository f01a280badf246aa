//! How a call across the boundary ended.

use abi_stable::StableAbi;

/// The outcome of a call. With any but [`Status::OK`], the reply holds a message in UTF-8.
///
/// A number, not an enum: a code added later must not be undefined behaviour in an older plugin.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, StableAbi)]
#[must_use]
pub struct Status(pub u32);

impl Status {
    /// The call succeeded, and the reply holds its result.
    pub const OK: Self = Self(0);
    /// The callee returned an error.
    pub const FAILED: Self = Self(1);
    /// The callee panicked.
    pub const PANICKED: Self = Self(2);
    /// The callee is already borrowed further up the stack.
    pub const BUSY: Self = Self(3);
    /// The callee or the caller is not running.
    pub const UNAVAILABLE: Self = Self(4);
    /// The two sides disagree about a type.
    pub const MISMATCH: Self = Self(5);
    /// Nothing within the caller's reach has that name.
    pub const NOT_FOUND: Self = Self(6);
    /// The event queue is at its limit.
    pub const QUEUE_FULL: Self = Self(7);
    /// A payload is past its limit.
    pub const TOO_LARGE: Self = Self(8);
    /// Another environment did not answer in time.
    pub const TIMED_OUT: Self = Self(9);
}
