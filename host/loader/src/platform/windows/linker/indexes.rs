//! The indexes that libraries hold for storage local to a thread (TLS) or to a fiber (FLS).
//!
//! With the GNU toolchain each `thread_local!` takes a TLS index as it is first used, and `std` never
//! frees one. Later versions of `std` also take an FLS index, whose callback runs their destructors.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::ops::Range;
use std::ptr;
use std::sync::Mutex;

use plugyard_common::sync::lock;
use windows_sys::Win32::System::Threading::{
    FlsFree, FlsGetValue, FlsSetValue, TlsFree, TlsSetValue,
};

/// A process has 1,088 TLS indexes, and `std` aborts if there is none. The rest are left to the host
/// and to native libraries.
const MAX_TLS: usize = 960;
/// How many are kept for each library that can take them.
const TLS_PER_LIBRARY: usize = 8;

pub(super) type Destructor = unsafe extern "system" fn(*const c_void);

static INDEXES: Mutex<Indexes> =
    Mutex::new(Indexes { tls: BTreeMap::new(), fls: BTreeMap::new(), freed: Vec::new(), users: 0 });

/// Each with the code that has asked for it.
struct Indexes {
    tls: BTreeMap<u32, usize>,
    fls: BTreeMap<u32, (usize, Option<Destructor>)>,
    /// The FLS indexes that the host has freed for the library which is being unloaded.
    freed: Vec<u32>,
    /// How many of the libraries that are mapped can take TLS indexes.
    users: usize,
}

/// Counts a library that can take TLS indexes, until it is dropped.
#[derive(Debug)]
pub(super) struct Reservation(());

impl Reservation {
    pub(super) fn new() -> Option<Self> {
        let indexes = &mut *lock(&INDEXES);
        let taken = (indexes.users * TLS_PER_LIBRARY).max(indexes.tls.len());
        (taken + TLS_PER_LIBRARY <= MAX_TLS).then(|| {
            indexes.users += 1;
            Self(())
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        lock(&INDEXES).users -= 1;
    }
}

pub(super) fn tls_taken(index: u32, code: usize) {
    lock(&INDEXES).tls.insert(index, code);
}

pub(super) fn tls_returned(index: u32) {
    lock(&INDEXES).tls.remove(&index);
}

pub(super) fn fls_taken(index: u32, code: usize, destructor: Option<Destructor>) {
    lock(&INDEXES).fls.insert(index, (code, destructor));
}

/// Returns whether the index is still to be freed.
pub(super) fn fls_returned(index: u32) -> bool {
    let indexes = &mut *lock(&INDEXES);
    indexes.fls.remove(&index).is_some() || !indexes.freed.contains(&index)
}

fn fls_of(addresses: &Range<usize>) -> Vec<(u32, Option<Destructor>)> {
    let indexes = lock(&INDEXES);
    let own = indexes.fls.iter().filter(|(_, (code, _))| addresses.contains(code));
    own.map(|(&index, &(_, destructor))| (index, destructor)).collect()
}

/// Destroys this thread's values under the FLS indexes of the library at `addresses`.
///
/// # Safety
/// The library is mapped, and has no frame on this thread's stack.
pub(super) unsafe fn destroy_values(addresses: &Range<usize>) {
    for (index, destructor) in fls_of(addresses) {
        // SAFETY: the index is live, and its destructor expects each value that is not null, once.
        unsafe {
            let value = FlsGetValue(index);
            FlsSetValue(index, ptr::null());
            destructor.filter(|_| !value.is_null()).inspect(|destructor| destructor(value));
        }
    }
}

/// Frees the indexes of a library, which `unload` unloads on the way.
///
/// Values that its destructors have set again are forgotten. The system would run those destructors
/// once more, when it is too late to see what they leave behind.
///
/// # Safety
/// Nothing else can run the code of the library at `addresses`, and no other is loaded or unloaded meanwhile.
pub(super) unsafe fn release(addresses: &Range<usize>, unload: impl FnOnce() -> bool) -> bool {
    for (&index, _) in lock(&INDEXES).tls.iter().filter(|(_, code)| addresses.contains(code)) {
        // SAFETY: the index is live.
        unsafe { TlsSetValue(index, ptr::null()) };
    }
    // Freeing one calls its destructor for other threads' values, so that comes first.
    for (index, _) in fls_of(addresses) {
        // SAFETY: the index is live, and the library's own attempt to free it will be ignored.
        unsafe { (FlsSetValue(index, ptr::null()), FlsFree(index)) };
        let indexes = &mut *lock(&INDEXES);
        indexes.fls.retain(|&own, (code, _)| own != index || !addresses.contains(code));
        indexes.freed.push(index);
    }
    let is_gone = unload();
    let indexes = &mut *lock(&INDEXES);
    indexes.freed.clear();
    for (index, _) in indexes.tls.extract_if(.., |_, code| is_gone && addresses.contains(code)) {
        // SAFETY: the library took it, did not free it, and is gone.
        unsafe { TlsFree(index) };
    }
    is_gone
}
