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

/// Makes glibc allocate this thread's block of thread-locals for a library that has just been loaded.
///
/// Before 2.39, a library that gets the module id of an unloaded one may find a null block on a thread
/// that is older than itself (glibc's bug 29039). That takes TLS descriptors, which are the rule on
/// AArch64. The loading thread is the only such thread that runs the library's code.
#[cfg(target_arch = "aarch64")]
pub(super) fn allocate(library: libloading::os::unix::Library) -> libloading::os::unix::Library {
    unsafe extern "C" {
        /// Takes a module id and an offset.
        fn __tls_get_addr(index: *const [usize; 2]) -> *mut c_void;
    }

    let (handle, mut module) = (library.into_raw(), 0_usize);
    // SAFETY: the handle is open and has no other owner, and the id is that of a loaded library.
    unsafe {
        if libc::dlinfo(handle, libc::RTLD_DI_TLS_MODID, (&raw mut module).cast()) == 0
            && module != 0
        {
            __tls_get_addr(&[module, 0]);
        }
        libloading::os::unix::Library::from_raw(handle)
    }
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
