//! The functions that libraries have asked to be called around a `fork`.
//!
//! glibc forgets them when their library is unloaded, but does not wait for one that another thread
//! is running. So the host keeps them, under a lock that each `fork` holds from start to end.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, Once};

use plugyard_common::sync::lock;

pub(super) type Handler = Option<unsafe extern "C" fn()>;

pub(super) struct Handlers {
    pub(super) prepare: Handler,
    pub(super) parent: Handler,
    pub(super) child: Handler,
}

static REGISTERED: Mutex<Vec<Handlers>> = Mutex::new(Vec::new());

thread_local! {
    /// The lock, while this thread forks.
    static HELD: Cell<Option<ManuallyDrop<MutexGuard<'static, Vec<Handlers>>>>> =
        const { Cell::new(None) };
}

/// # Safety
/// The handlers may be called at each `fork`, until they are taken out with [`take`].
pub(super) unsafe fn register(handlers: impl IntoIterator<Item = Handlers>) {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // SAFETY: these are the host's own functions, which stay mapped.
        _ = unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
    });
    lock(&REGISTERED).extend(handlers);
}

/// Takes out the handlers of a library, once no thread is in one.
pub(super) fn take(library: &Range<usize>) -> Vec<Handlers> {
    let is_its = |own: &mut Handlers| {
        let mut all = [own.prepare, own.parent, own.child].into_iter().flatten();
        all.any(|handler| library.contains(&(handler as usize)))
    };
    lock(&REGISTERED).extract_if(.., is_its).collect()
}

extern "C" fn prepare() {
    let registered = lock(&REGISTERED);
    for handler in registered.iter().rev().filter_map(|own| own.prepare) {
        // SAFETY: it is registered, and stays so while the lock is held.
        unsafe { handler() };
    }
    HELD.set(Some(ManuallyDrop::new(registered)));
}

extern "C" fn parent() {
    finish(|own| own.parent);
}

extern "C" fn child() {
    finish(|own| own.child);
}

fn finish(pick: fn(&Handlers) -> Handler) {
    let Some(registered) = HELD.take().map(ManuallyDrop::into_inner) else { return };
    for handler in registered.iter().filter_map(pick) {
        // SAFETY: it is registered, and stays so while the lock is held.
        unsafe { handler() };
    }
}
