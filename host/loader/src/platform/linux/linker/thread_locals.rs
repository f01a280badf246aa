//! Destroys a library's thread-locals on the host's thread, which outlives the library.
//!
//! Left to glibc they would wait for the thread to exit, and keep the library mapped until then.
//! Other threads that run a library's code do exit before it goes, so glibc keeps theirs.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ops::Range;

use super::keys;

pub(super) type Destructor = unsafe extern "C" fn(*mut c_void);

/// How often POSIX repeats the round of key destructors, which may set values again.
pub(super) const ROUNDS: usize = 4;

thread_local! {
    static IS_HOST_THREAD: Cell<bool> = const { Cell::new(false) };
    static PENDING: Pending = const { Pending(RefCell::new(Vec::new())) };
}

struct Pending(RefCell<Vec<Entry>>);

struct Entry {
    destructor: Destructor,
    value: *mut c_void,
    /// An address in the library that registered it.
    library: usize,
}

pub(super) fn adopt_this_thread() {
    IS_HOST_THREAD.set(true);
}

/// Takes charge of a destructor if this is a host's thread. Returns whether it did.
///
/// # Safety
/// `destructor(value)` may be called once on this thread, while `library` is mapped.
pub(super) unsafe fn defer(destructor: Destructor, value: *mut c_void, library: usize) -> bool {
    let entry = Entry { destructor, value, library };
    IS_HOST_THREAD.get() && PENDING.try_with(|pending| pending.0.borrow_mut().push(entry)).is_ok()
}

/// Does for one library what glibc would do if this thread exited.
///
/// # Safety
/// The library at `addresses` is mapped, and has no frame on this thread's stack.
pub(super) unsafe fn destroy(addresses: &Range<usize>) {
    for _ in 0..ROUNDS {
        let _ = PENDING.try_with(|pending| pending.run(addresses));
        // SAFETY: the caller's promise.
        unsafe { keys::destroy_values_of(addresses) };
    }
}

/// Drops the destructors that a library has registered too late, as in its finalizers.
pub(super) fn forget(addresses: &Range<usize>) {
    let _ = PENDING.try_with(|pending| {
        pending.0.borrow_mut().retain(|entry| !addresses.contains(&entry.library))
    });
}

impl Pending {
    /// Newest first. A destructor may register more.
    fn run(&self, addresses: &Range<usize>) {
        let take = || {
            let mut entries = self.0.borrow_mut();
            let index = entries.iter().rposition(|entry| addresses.contains(&entry.library))?;
            Some(entries.remove(index))
        };
        while let Some(Entry { destructor, value, .. }) = take() {
            // SAFETY: the promise made to `defer`; an entry never outlives its library's mapping.
            unsafe { destructor(value) };
        }
    }
}

impl Drop for Pending {
    /// The thread exits with libraries still mapped.
    fn drop(&mut self) {
        self.run(&(0..usize::MAX));
    }
}
