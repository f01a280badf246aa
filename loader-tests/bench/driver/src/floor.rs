//! The listener's libraries with no host at all.

#![expect(unsafe_code, reason = "a floor has no checks")]

use std::fs;
use std::path::Path;

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use plugyard_api::Result;

/// It may unwind as far as the compiler knows, so that a guard around it is not optimised away.
pub(crate) type Add = extern "C-unwind" fn(total: &mut u64, a: u64, b: u64) -> u64;

/// Loads a library for good, and looks up one symbol.
fn symbol<T: Copy>(path: &Path, name: &str) -> Result<T> {
    // SAFETY: it is one of the benchmark's own libraries.
    let library = unsafe { Library::open(Some(path), RTLD_NOW | RTLD_LOCAL) }?;
    // SAFETY: each caller in this file names the symbol's type, and the library stays loaded.
    let symbol = *unsafe { library.get::<T>(name) }?;
    library.into_raw();
    Ok(symbol)
}

/// The adding function of each library in the folder.
pub(crate) fn adders(folder: &Path) -> Result<Vec<Add>> {
    fs::read_dir(folder)?.map(|entry| symbol(&entry?.path(), "floor_add")).collect()
}

pub(crate) fn build(path: &Path) -> Result<u64> {
    Ok(symbol::<extern "C" fn() -> u64>(path, "floor_build")?())
}

/// The whole of a process that only loads a folder.
pub(crate) fn open_all(folder: &Path) -> Result {
    println!("{}", adders(folder)?.len());
    Ok(())
}
