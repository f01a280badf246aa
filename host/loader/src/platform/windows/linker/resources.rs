//! What libraries have left with the system: threads, TLS indexes and pointers to their code.
//!
//! An entry belongs to whichever library is mapped at its code address. The lists are one for the
//! process, as those things are.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::windows::io::OwnedHandle;
use std::sync::atomic::{AtomicIsize, Ordering};
use std::sync::{Mutex, MutexGuard};

use plugyard_common::sync::lock;
use windows_sys::Win32::System::Threading::TlsFree;

use crate::error::Obstacle;
use crate::platform::backend::is_running;

/// A process has 1,088 TLS indexes. The rest are left to the host and to native libraries.
const MAX_INDEXES: usize = 960;
/// With the GNU toolchain each `thread_local!` takes one as it is first used, and `std` aborts if there is
/// none. This many are kept for each library.
const INDEXES_PER_LIBRARY: usize = 8;

static THREADS: Mutex<Threads> = Mutex::new(Threads(Vec::new()));
/// Each TLS index, with the code that has asked for it.
static INDEXES: Mutex<BTreeMap<u32, usize>> = Mutex::new(BTreeMap::new());
/// How many of the libraries that are mapped can take one.
static USERS_OF_INDEXES: AtomicIsize = AtomicIsize::new(0);
/// Each call of an untracked function, by where it was made.
static CALLS: Mutex<BTreeMap<usize, &'static str>> = Mutex::new(BTreeMap::new());

/// Each with the address of its start routine.
pub(super) struct Threads(Vec<(usize, OwnedHandle)>);

/// A thread can start another and exit, so the new one is entered under the same lock as it is made.
pub(super) fn threads() -> MutexGuard<'static, Threads> {
    lock(&THREADS)
}

impl Threads {
    pub(super) fn add(&mut self, routine: usize, thread: OwnedHandle) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|(_, thread)| is_running(thread));
            self.0.reserve(self.0.len());
        }
        self.0.push((routine, thread));
    }
}

pub(super) fn note_call(code: usize, function: &'static str) {
    lock(&CALLS).insert(code, function);
}

/// Why the library at `addresses` may still run, if it may.
pub(super) fn obstacle(addresses: &Range<usize>) -> Option<Obstacle> {
    let count = {
        let Threads(threads) = &mut *threads();
        // A thread's handle is signalled only after the destructors of its thread-locals have run.
        threads.retain(|(routine, thread)| !addresses.contains(routine) || is_running(thread));
        threads.iter().filter(|(routine, _)| addresses.contains(routine)).count()
    };
    // This comes second, for a call that a thread made just before it exited.
    let call = lock(&CALLS).range(addresses.clone()).next().map(|(_, &name)| name.to_owned());
    call.map(|function| Obstacle::PointerKept { function })
        .or((count > 0).then_some(Obstacle::ThreadsRunning { count }))
}

pub(super) fn index_taken(index: u32, code: usize) {
    lock(&INDEXES).insert(index, code);
}

pub(super) fn index_returned(index: u32) {
    lock(&INDEXES).remove(&index);
}

pub(super) fn count_user_of_indexes(change: isize) {
    USERS_OF_INDEXES.fetch_add(change, Ordering::Relaxed);
}

pub(super) fn has_indexes_for_another() -> bool {
    let promised = USERS_OF_INDEXES.load(Ordering::Relaxed).unsigned_abs() * INDEXES_PER_LIBRARY;
    promised.max(lock(&INDEXES).len()) + INDEXES_PER_LIBRARY <= MAX_INDEXES
}

/// # Safety
/// The library at `addresses` is gone, and no other has taken its place.
pub(super) unsafe fn free_indexes(addresses: &Range<usize>) {
    for (index, _) in lock(&INDEXES).extract_if(.., |_, code| addresses.contains(code)) {
        // SAFETY: the library took it, and did not free it.
        unsafe { TlsFree(index) };
    }
}
