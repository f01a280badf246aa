//! Loads a DLL, and tracks what it leaves with the system.

mod image;
mod indexes;
mod intercept;
mod resources;
mod untracked;

use std::error::Error as _;
use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::path::Path;
use std::ptr;
use std::sync::Mutex;

pub(crate) use image::Image;
use indexes::Reservation;
use libloading::os::windows::{LOAD_WITH_ALTERED_SEARCH_PATH, Library};
use plugyard_abi::{ENTRY_SYMBOL, Entry};
use plugyard_common::sync::lock;
use windows_sys::Win32::System::Diagnostics::Debug::{SEM_FAILCRITICALERRORS, SetThreadErrorMode};
use windows_sys::Win32::System::Memory::{PAGE_EXECUTE_READWRITE, VirtualProtect};
use windows_sys::Win32::System::SystemServices::{DLL_THREAD_DETACH, IMAGE_TLS_DIRECTORY64};

use super::check;
use super::files::real_path;
use crate::error::{Obstacle, Refusal};
use crate::platform::output::flush;
use crate::private_copy::PrivateCopy;

/// Held while a library comes or goes, so that none takes the addresses of another whose records are
/// still to be cleared.
static LOADING: Mutex<()> = Mutex::new(());

#[derive(Debug, Default)]
pub(crate) struct Linker(());

/// A library in memory. Only `unmap` removes it: dropping this leaves it in place.
#[derive(Debug)]
pub(crate) struct Mapping {
    handle: ManuallyDrop<Library>,
    entry: *const Entry,
    addresses: Range<usize>,
    /// Where its `IMAGE_TLS_DIRECTORY64` lies, from its base address.
    thread_locals: Option<usize>,
    /// Kept for as long as the library is mapped.
    reservation: ManuallyDrop<Option<Reservation>>,
    foreign_dependency: Option<Obstacle>,
}

impl Linker {
    /// Maps `copy`, which `image` has been prepared from.
    pub(crate) fn open(
        &mut self,
        copy: &mut PrivateCopy,
        original: &Path,
        image: Image,
    ) -> Result<Mapping, Refusal> {
        let _loading = lock(&LOADING);
        let takes_indexes = image.imports.iter().any(|import| import.name == "TlsAlloc");
        let reservation =
            takes_indexes.then(|| Reservation::new().ok_or(Refusal::OutOfKeys)).transpose()?;
        // Windows takes a DLL that is loaded for any import of its name. These stay for good.
        let beside = image.needed.iter().map(|name| original.with_file_name(name));
        beside
            .filter(|path| path.is_file())
            .try_for_each(|path| load(&path, &[]).map(std::mem::forget))?;

        let base = load(copy.path(), &image.needed)?.into_raw();
        // SAFETY: it is the handle from the line above.
        let handle = ManuallyDrop::new(unsafe { Library::from_raw(base) });
        // SAFETY: the symbol is only taken as an address.
        let entry =
            *unsafe { handle.get::<*const Entry>(ENTRY_SYMBOL) }.or(Err(Refusal::NoEntry))?;
        let Image { size, imports, thread_locals, mut foreign_dependency, .. } = image;
        let addresses = base as usize..base as usize + size;
        for import in imports {
            // SAFETY: the library has a slot there, and no code of it has run but its constructors.
            if !unsafe { redirect(&import.name, addresses.start + import.slot) } {
                foreign_dependency.get_or_insert(Obstacle::UnknownImport { symbol: import.name });
            }
        }
        if resources::adopt_threads(&addresses).is_err() {
            resources::note_call(addresses.start, "CreateThread");
        }
        let reservation = ManuallyDrop::new(reservation);
        Ok(Mapping { handle, entry, addresses, thread_locals, reservation, foreign_dependency })
    }
}

/// `needed` are its imports, one of which is named if it is missing.
fn load(path: &Path, needed: &[String]) -> Result<Library, Refusal> {
    let mut mode = 0;
    // SAFETY: this runs the library's constructors, and a plugin is trusted code. The mode keeps
    // Windows from opening a window about a failure.
    let loaded = unsafe {
        SetThreadErrorMode(SEM_FAILCRITICALERRORS, &raw mut mode);
        let path = real_path(path).unwrap_or(path.to_owned());
        let loaded = Library::load_with_flags(path, LOAD_WITH_ALTERED_SEARCH_PATH);
        SetThreadErrorMode(mode, ptr::null_mut());
        loaded
    };
    loaded.map_err(|error| {
        // SAFETY: the plugin has asked for each of these to be loaded.
        let is_missing = |name: &&String| unsafe { Library::new(name.as_str()) }.is_err();
        match needed.iter().find(is_missing) {
            Some(name) => Refusal::LinkFailed {
                error: format!("{name} is not found"),
                help: format!("put {name} beside the plugin, or add its folder to PATH"),
            },
            None => Refusal::LinkFailed {
                error: error.source().unwrap_or(&error).to_string(),
                help: "build it against the native libraries of this machine".to_owned(),
            },
        }
    })
}

/// Points the import in `slot` at its stand-in, if it needs one. Returns `false` if that fails.
///
/// # Safety
/// `slot` is the address of a library's pointer to the function `name`, and no thread is calling that.
unsafe fn redirect(name: &str, slot: usize) -> bool {
    let (slot, mut usual) = (ptr::with_exposed_provenance_mut::<usize>(slot), 0);
    // SAFETY: the caller's promise. The page may also hold code, and gets its protection back.
    unsafe {
        let stand_in = match (intercept::replacement(name), untracked::function(name)) {
            (Some(stand_in), _) => stand_in,
            (None, Some(function)) if function.leads_to(slot.read_unaligned()) => {
                function.stand_in()
            }
            (None, function) => return function.is_none(),
        };
        let protect = |new, old| check(VirtualProtect(slot.cast(), size_of::<usize>(), new, old));
        protect(PAGE_EXECUTE_READWRITE, &raw mut usual)
            .map(|()| slot.write_unaligned(stand_in))
            .and_then(|()| protect(usual, &raw mut usual))
            .is_ok()
    }
}

impl Mapping {
    pub(crate) fn entry(&self) -> *const Entry {
        self.entry
    }

    /// Why the system may still run the library's code, if it may.
    pub(crate) fn obstacle(&self) -> Option<Obstacle> {
        self.foreign_dependency.clone().or_else(|| resources::obstacle(&self.addresses))
    }

    pub(crate) fn flush_output(&self) {
        // SAFETY: the library is mapped. A thread that `flush` leaves running keeps it so.
        let Ok(queries) = (unsafe { Entry::query_table(self.entry) }) else { return };
        if let Ok(Some(thread)) = flush(queries, || ()) {
            resources::threads().add(self.addresses.start, thread.into());
        }
    }

    /// Runs the destructors of the library's thread-locals on this thread, as the system would if the
    /// thread exited. At the unloading it would be too late to see what they leave behind.
    ///
    /// # Safety
    /// No frame of the library is on this thread's stack.
    pub(crate) unsafe fn destroy_thread_locals(&self) {
        type Callback = Option<unsafe extern "system" fn(*mut c_void, u32, *mut c_void)>;
        // SAFETY: the caller has seen to that.
        unsafe { indexes::destroy_values(&self.addresses) };
        let Some(offset) = self.thread_locals else { return };
        let base = ptr::with_exposed_provenance_mut::<c_void>(self.addresses.start);
        // SAFETY: the system has walked the same list, which ends with a null, as it loaded the library.
        unsafe {
            let directory = base.byte_add(offset).cast::<IMAGE_TLS_DIRECTORY64>().read_unaligned();
            let mut next =
                ptr::with_exposed_provenance::<Callback>(directory.AddressOfCallBacks as usize);
            while let Some(&Some(callback)) = next.as_ref() {
                callback(base, DLL_THREAD_DETACH, ptr::null_mut());
                next = next.add(1);
            }
        }
    }

    /// # Safety
    /// Nothing can run the library's code any more.
    pub(crate) unsafe fn unmap(self, copy: &PrivateCopy) -> Result<(), Obstacle> {
        let (_loading, path) =
            (lock(&LOADING), real_path(copy.path()).unwrap_or(copy.path().to_owned()));
        let unload = || {
            drop(ManuallyDrop::into_inner(self.handle));
            Library::open_already_loaded(path).is_err()
        };
        // SAFETY: the caller's promise, and the lock.
        if !unsafe { indexes::release(&self.addresses, unload) } {
            return Err(Obstacle::KeptByLinker);
        }
        drop(ManuallyDrop::into_inner(self.reservation));
        Ok(())
    }
}

/// A DLL keeps no symbols that could tell.
pub(crate) fn may_print(_: &Path) -> bool {
    true
}
