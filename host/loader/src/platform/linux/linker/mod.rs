//! Maps a library with glibc's dynamic linker, and tracks what it leaves with the C runtime.

mod forks;
mod image;
mod intercept;
mod keys;
mod native;
mod output;
mod resources;
mod thread_locals;
mod thunks;
mod untracked;

use std::collections::HashSet;
use std::error::Error as _;
use std::ffi::OsString;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::path::Path;

pub(crate) use image::Image;
use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
pub(crate) use output::may_print;
use plugyard_abi::{ENTRY_SYMBOL, Entry};
pub(super) use resources::forget_socket;
use thunks::Thunk;

use crate::error::{Obstacle, Refusal};
use crate::private_copy::PrivateCopy;

#[derive(Debug, Default)]
pub(crate) struct Linker {
    /// The native libraries that plugins have needed.
    natives: HashSet<OsString>,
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
        // Native dependencies are found relative to the original, which a copy no longer knows.
        native::prepare(copy, original, &image).map_err(|error| Refusal::LinkFailed {
            error: format!("its native libraries cannot be linked in: {error}"),
            help: "name another folder with `--copies DIR`".to_owned(),
        })?;
        thread_locals::adopt_this_thread();
        // SAFETY: this runs the library's constructors. A plugin is trusted code, and the copy is
        // whole and out of everyone else's reach.
        let handle = unsafe { Library::open(Some(copy.path()), RTLD_NOW | RTLD_LOCAL) };
        let handle = ManuallyDrop::new(handle.map_err(|error| refusal(&error, copy.path()))?);
        let Image { thunks, needed, extent, foreign_dependency, .. } = image;
        let thunks = ManuallyDrop::new(thunks);
        for name in needed.iter().filter(|&name| self.natives.insert(name.clone())) {
            native::keep_mapped(name);
        }
        // SAFETY: the symbol is only taken as an address.
        let entry = unsafe { handle.get::<*const Entry>(ENTRY_SYMBOL) };
        let entry = *entry.map_err(|error| refusal(&error, copy.path()))?;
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
        output::flush(queries, self.addresses.start);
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

/// `dlerror` gives nothing but text, so the line of help has to be chosen from that.
fn refusal(error: &libloading::Error, copy: &Path) -> Refusal {
    // The copy's name is new each time, and means nothing to the reader.
    let (error, copy) = (error.source().unwrap_or(error).to_string(), copy.display().to_string());
    let error = error.replace(&format!("{copy}: "), "").replace(&copy, "the plugin");
    let help = match error.split_once(": cannot open shared object file") {
        Some((missing, _)) => format!("install {missing}, or add its folder to LD_LIBRARY_PATH"),
        None if error.contains("static TLS") => "turn on `local_dynamic_tls` for mimalloc, or \
            `disable_initial_exec_tls` for jemalloc, and restart the host"
            .to_owned(),
        None => "build it against the native libraries of this machine".to_owned(),
    };
    Refusal::LinkFailed { error, help }
}
