//! Remembers that this library's host is of the first release, which reads less than later ones.

use std::sync::atomic::{AtomicBool, Ordering};

static IS_FIRST_RELEASE: AtomicBool = AtomicBool::new(false);

/// Makes this library write only what the first release reads: no runs, and errors with no origin.
pub fn limit_to_first_release() {
    IS_FIRST_RELEASE.store(true, Ordering::Relaxed);
}

#[inline]
pub(crate) fn is_host_of_first_release() -> bool {
    IS_FIRST_RELEASE.load(Ordering::Relaxed)
}
