//! Maps a library as it is, and for good.
//!
//! Nothing is rewritten, so a code signature stays valid. Nothing is tracked either, so no library can
//! be known to be unused.

use std::ffi::c_int;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use plugyard_abi::Entry;

use crate::error::{Obstacle, Refusal};
use crate::format::Links;
use crate::platform::output::flush;
use crate::platform::unix::loading;
use crate::private_copy::PrivateCopy;

/// The pthread keys that a Rust library takes sooner or later: one for the dynamic linker's record of
/// its thread-locals, and one for its `std`. Either aborts the process if there is none.
const KEYS_PER_LIBRARY: usize = 2;
/// The keys that are left to the host and to native libraries.
const RESERVED_KEYS: usize = 64;

/// How many libraries this process has mapped.
static MAPPED: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug)]
pub(crate) struct Image(Links);

impl Image {
    pub(crate) fn prepare(copy: &Path) -> Result<Self, Refusal> {
        Links::of_plugin(copy).map(Self)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Linker(());

/// A library in memory.
#[derive(Debug)]
pub(crate) struct Mapping(*const Entry);

impl Linker {
    /// Maps `copy`, which `image` has been prepared from. It may move the copy.
    pub(crate) fn open(
        &mut self,
        copy: &mut PrivateCopy,
        original: &Path,
        image: Image,
    ) -> Result<Mapping, Refusal> {
        if !has_keys_for(MAPPED.load(Ordering::Relaxed) + 1) {
            return Err(Refusal::OutOfKeys);
        }
        let (_, entry) = loading::open(copy, original, &image.0)?;
        MAPPED.fetch_add(1, Ordering::Relaxed);
        Ok(Mapping(entry))
    }
}

/// Counts for the keys that libraries have yet to take, and looks whether C code has taken more.
fn has_keys_for(libraries: usize) -> bool {
    // SAFETY: this only asks. -1 means that there is no limit.
    let limit = usize::try_from(unsafe { libc::sysconf(libc::_SC_THREAD_KEYS_MAX) });
    let create = |_| {
        let mut key = 0;
        // SAFETY: `key` is a place for a key.
        (unsafe { libc::pthread_key_create(&raw mut key, None) } == 0).then_some(key)
    };
    let free = Vec::from_iter((0..RESERVED_KEYS / 4).map_while(create));
    // SAFETY: each was just created, and never used.
    free.iter().for_each(|&key| _ = unsafe { libc::pthread_key_delete(key) });
    free.len() == RESERVED_KEYS / 4
        && !limit.is_ok_and(|limit| libraries * KEYS_PER_LIBRARY + RESERVED_KEYS > limit)
}

impl Mapping {
    pub(crate) fn entry(&self) -> *const Entry {
        self.0
    }

    pub(crate) fn obstacle(&self) -> Option<Obstacle> {
        Some(Obstacle::NeverUnmapped)
    }

    pub(crate) fn flush_output(&self) {
        // SAFETY: the library stays mapped.
        drop(unsafe { Entry::query_table(self.0) }.map(|queries| flush(queries, || ())));
    }

    /// Leaves them to the end of the thread.
    ///
    /// # Safety
    /// It has no conditions here.
    pub(crate) unsafe fn destroy_thread_locals(&self) {}

    /// # Safety
    /// It has no conditions here.
    pub(crate) unsafe fn unmap(self, _: &PrivateCopy) -> Result<(), Obstacle> {
        Err(Obstacle::NeverUnmapped)
    }
}

/// To flush one that does not print costs only a buffer, beside a library that stays.
pub(crate) fn may_print(_: &Path) -> bool {
    true
}

/// No socket is tracked.
pub(crate) fn forget_socket(_: c_int) {}
