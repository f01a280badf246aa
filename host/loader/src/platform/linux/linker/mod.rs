//! Maps a library with glibc's dynamic linker, and tracks what it leaves with the C runtime.

mod forks;
mod image;
mod intercept;
mod keys;
mod native;
mod output;
mod resources;
mod signal_stack;
mod thread_locals;
mod thunks;
mod untracked;

use std::collections::HashSet;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::path::Path;

pub(crate) use image::Image;
use libloading::os::unix::Library;
pub(crate) use output::may_print;
use plugyard_abi::Entry;
pub(crate) use resources::forget_socket;
use thunks::Thunk;

use crate::error::{Obstacle, Refusal};
use crate::format::Links;
use crate::platform::output::flush;
use crate::platform::unix::loading;
use crate::private_copy::PrivateCopy;

#[derive(Debug, Default)]
pub(crate) struct Linker {
    /// The native libraries that plugins have needed.
    natives: HashSet<String>,
}

/// A library in memory. Only `unmap` removes it: dropping this leaves it in place.
#[derive(Debug)]
pub(crate) struct Mapping {
    handle: ManuallyDrop<Library>,
    /// The library may call them for as long as it is mapped.
    thunks: ManuallyDrop<Vec<Thunk>>,
    entry: *const Entry,
    addresses: Range<usize>,
    foreign_dependency: Option<Obstacle>,
}

impl Linker {
    /// Maps `copy`, which `image` has been prepared from. It may move the copy.
    pub(crate) fn open(
        &mut self,
        copy: &mut PrivateCopy,
        original: &Path,
        image: Image,
    ) -> Result<Mapping, Refusal> {
        thread_locals::adopt_this_thread();
        let (handle, entry) = loading::open(copy, original, &image.links)?;
        #[cfg(target_arch = "aarch64")]
        let handle = ManuallyDrop::new(thread_locals::allocate(ManuallyDrop::into_inner(handle)));
        let Image { thunks, links: Links { needed, .. }, extent, foreign_dependency, .. } = image;
        let thunks = ManuallyDrop::new(thunks);
        for name in needed.iter().filter(|&name| self.natives.insert(name.clone())) {
            native::keep_mapped(name);
        }
        let base = entry.addr().wrapping_sub(image.entry);
        let addresses = base.wrapping_add(extent.start)..base.wrapping_add(extent.end);
        Ok(Mapping { handle, thunks, entry, addresses, foreign_dependency })
    }
}

impl Mapping {
    pub(crate) fn entry(&self) -> *const Entry {
        self.entry
    }

    /// Why the system may still run the library's code, if it may.
    pub(crate) fn obstacle(&self) -> Option<Obstacle> {
        let called = || {
            let thunk = self.thunks.iter().find(|thunk| thunk.has_kept_pointer())?;
            Some(Obstacle::PointerKept { function: thunk.function.name.to_string_lossy().into() })
        };
        let lasting = self.foreign_dependency.clone().or_else(called);
        // The second look is for a call that a thread made just before it exited.
        lasting.or_else(|| resources::obstacle(&self.addresses)).or_else(called)
    }

    pub(crate) fn flush_output(&self) {
        // SAFETY: the library is mapped. The thread that `flush` starts keeps it so.
        let Ok(queries) = (unsafe { Entry::query_table(self.entry) }) else { return };
        let ticket = resources::thread_requested(self.addresses.start);
        let own = ticket.clone();
        if flush(queries, move || own.begin()).is_err() {
            ticket.cancel();
        }
    }

    /// Runs the destructors of the library's thread-locals on this thread.
    ///
    /// # Safety
    /// No frame of the library is on this thread's stack.
    pub(crate) unsafe fn destroy_thread_locals(&self) {
        // SAFETY: the caller has seen to that.
        unsafe { thread_locals::destroy(&self.addresses) };
    }

    /// # Safety
    /// Nothing can run the library's code any more.
    pub(crate) unsafe fn unmap(self, copy: &PrivateCopy) -> Result<(), Obstacle> {
        let keys = keys::orphans(&self.addresses);
        let sockets = resources::orphaned_sockets(&self.addresses);
        let fork_handlers = forks::take(&self.addresses);
        drop(ManuallyDrop::into_inner(self.handle));
        if native::is_mapped(copy.path()) {
            // SAFETY: they were registered, and their library stays for good.
            unsafe { forks::register(fork_handlers) };
            return Err(Obstacle::KeptByLinker);
        }
        thread_locals::forget(&self.addresses);
        keys.delete(&self.addresses);
        sockets.close();
        drop(ManuallyDrop::into_inner(self.thunks));
        Ok(())
    }
}
