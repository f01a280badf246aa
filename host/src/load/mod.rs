//! Maps libraries and unmaps them again. All of the host's `unsafe` code is here.
//!
//! A library is unmapped only when nothing can still run its code. The host's own references are
//! [`Pin`]s; what the library has left with the C runtime is in [`resources`] and [`keys`].

#![expect(unsafe_code, reason = "this module is the loader")]

pub(crate) mod activity;
mod copies;
pub(crate) mod crash;
mod forks;
mod image;
mod intercept;
mod keys;
mod native;
mod output;
mod resources;
mod shelf;
mod thread_locals;
mod thunks;
mod untracked;
mod writers;

use std::cell::Cell;
use std::collections::HashSet;
use std::error::Error as _;
use std::ffi::OsString;
use std::fs;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use libloading::os::unix::{self, RTLD_LOCAL, RTLD_NOW};
use plugyard_abi::{ENTRY_SYMBOL, Entry, FeatureTable, QueryTable, TableError};
use serde::{Deserialize, Serialize};
pub(crate) use writers::is_being_written;

use crate::catalog::{self, Fingerprint, PluginFile};
use activity::Label;
use copies::{Copies, PrivateCopy};
use image::Image;
use thunks::Thunk;

/// Each retired library that cannot be unmapped keeps its memory and its mappings, and usually a thread.
const MAX_LINGERING: usize = 512;

/// How many there are. The limit is the process's, whichever of its hosts has loaded them.
static LINGERING: AtomicUsize = AtomicUsize::new(0);

/// Keeps a library mapped. Whoever holds a table, callback or job of a library holds a pin with it,
/// and drops the pin last.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pin(Rc<()>);

/// A loaded plugin whose boundary has been checked.
#[derive(Debug)]
pub(crate) struct Library {
    pub(crate) table: FeatureTable,
    pub(crate) pin: Pin,
    entry: *const Entry,
}

impl Library {
    /// `None` for a plugin that was built before there was such a table.
    pub(crate) fn queries(&self) -> Option<QueryTable> {
        // SAFETY: the entry has passed `feature_table`, and whoever has the table has the pin.
        unsafe { Entry::query_table(self.entry) }.ok()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum LoadError {
    /// The file is in the middle of changing.
    Unsettled,
    Refused(String),
}

/// A library that no running feature uses, but that is still mapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MappedLibrary {
    /// The id of its feature.
    pub id: String,
    /// Its version.
    pub version: String,
    /// The file that it was loaded from.
    pub file: String,
    /// Why it cannot be unmapped.
    pub reason: String,
}

#[derive(Debug)]
pub(crate) struct Loader {
    mapped: Vec<Mapping>,
    /// Closed by us and kept by the dynamic linker, for good.
    stuck: Vec<MappedLibrary>,
    /// Its own part of `LINGERING`.
    lingering: usize,
    copies: Copies,
    /// The native libraries that plugins have needed.
    natives: HashSet<OsString>,
}

#[derive(Debug)]
struct Mapping {
    /// Closed only by `unmap`: dropping a mapping leaves the library in place.
    handle: ManuallyDrop<unix::Library>,
    /// Likewise, since the library may call them for as long as it is mapped.
    thunks: ManuallyDrop<Vec<Thunk>>,
    entry: *const Entry,
    addresses: Range<usize>,
    pin: Pin,
    file: Rc<PluginFile>,
    foreign_dependency: Option<String>,
    has_flushed: Cell<bool>,
    /// Kept so that backtraces and debuggers find the symbols.
    copy: PrivateCopy,
}

impl Loader {
    /// Private copies go to `folder`, or with none to the first usual place that works.
    pub(crate) fn new(folder: Option<PathBuf>) -> Self {
        let (mapped, stuck, natives) = Default::default();
        Self { mapped, stuck, lingering: 0, copies: Copies::new(folder), natives }
    }

    /// For a host that ends with its process. It starts from the copies that the last one made of
    /// the libraries in `origin`, and leaves its own to the next.
    pub(crate) fn succeed(&mut self, origin: &Path) {
        self.copies.inherit(origin);
    }

    /// Gives the file its digest, if an earlier process has worked that out.
    pub(crate) fn recognise(&self, file: &PluginFile) {
        if let Some(digest) = file.fingerprint.and_then(|own| self.copies.inherited_digest(own)) {
            file.assume_digest(digest);
        }
    }

    /// Unmaps what it can, unless the end of the process is about to do that sooner.
    pub(crate) fn close(&mut self) -> Vec<MappedLibrary> {
        if self.copies.has_shelf() {
            self.flush_before_exit();
            self.copies.bequeath(self.mapped.drain(..).map(|mapping| mapping.copy));
        }
        self.sweep(&mut std::iter::empty())
    }

    /// Has each library write out what it has printed, as a program does when it exits.
    pub(crate) fn flush_before_exit(&self) {
        self.mapped.iter().for_each(Mapping::flush_output);
    }

    /// Maps a private copy of the file, so that nothing done to the file can reach running code.
    pub(crate) fn load(&mut self, file: &Rc<PluginFile>) -> Result<Library, LoadError> {
        if LINGERING.load(Ordering::Relaxed) >= MAX_LINGERING {
            return Err(LoadError::Refused(format!(
                "{MAX_LINGERING} retired libraries are still mapped, which is the limit\n\
                 help: `plugyard status` says why; mend that, or restart the host"
            )));
        }
        let (copy, image) = self.stage(file)?;
        // Native dependencies are found relative to the original, which a copy no longer knows.
        let copy = native::prepare(copy, &file.path, &image).map_err(LoadError::Refused)?;
        thread_locals::adopt_this_thread();
        // SAFETY: this runs the library's constructors. A plugin is trusted code, and the copy is
        // whole and out of everyone else's reach.
        let handle = unsafe { unix::Library::open(Some(copy.path()), RTLD_NOW | RTLD_LOCAL) };
        let handle = handle.map_err(|error| LoadError::Refused(linker_message(&error, &copy)))?;
        let (handle, thunks) = (ManuallyDrop::new(handle), ManuallyDrop::new(image.thunks));
        for name in image.needed.iter().filter(|&name| self.natives.insert(name.clone())) {
            native::keep_mapped(name);
        }
        // SAFETY: the symbol is only taken as an address.
        let entry = unsafe { handle.get::<*const Entry>(ENTRY_SYMBOL) };
        let entry = *entry.map_err(|error| LoadError::Refused(linker_message(&error, &copy)))?;
        let base = entry.addr().wrapping_sub(image.entry);
        let pin = Pin::default();
        let addresses = base.wrapping_add(image.extent.start)..base.wrapping_add(image.extent.end);
        self.mapped.push(Mapping {
            handle,
            thunks,
            entry,
            addresses,
            pin: pin.clone(),
            file: file.clone(),
            foreign_dependency: image.foreign_dependency,
            has_flushed: Cell::new(false),
            copy,
        });
        // SAFETY: `Image` has seen that the symbol is an object of an entry's size, and the table
        // leaves here with a pin.
        let table = unsafe { Entry::feature_table(entry) };
        Ok(Library {
            table: table.map_err(|error| LoadError::Refused(boundary_message(error)))?,
            pin,
            entry,
        })
    }

    /// Copies the file, and validates the copy.
    fn stage(&mut self, file: &PluginFile) -> Result<(PrivateCopy, Image), LoadError> {
        if let Some(copy) = file.fingerprint.and_then(|own| self.copies.take_inherited(own))
            && let Ok(image) = Image::prepare(copy.path())
        {
            return Ok((copy, image));
        }
        let fingerprint = || fs::metadata(&file.path).ok().as_ref().map(Fingerprint::of);
        let before = fingerprint();
        if before.is_none() || is_being_written(&file.path) {
            return Err(LoadError::Unsettled);
        }
        let copy = self.copies.make(&file.path, &file.manifest.id);
        if fingerprint() != before {
            return Err(LoadError::Unsettled);
        }
        let mut copy = copy.map_err(LoadError::Refused)?;
        copy.original = before.filter(|_| before == file.fingerprint).zip(file.known_digest());
        if catalog::read_manifest(copy.path()).ok().flatten().as_ref() != Some(&file.manifest) {
            return Err(LoadError::Unsettled);
        }
        let image = Image::prepare(copy.path()).map_err(LoadError::Refused)?;
        Ok((copy, image))
    }

    /// Unmaps every library that nothing can reach any more, and lists the others that no feature
    /// uses. `in_use` are the pins of running features.
    pub(crate) fn sweep(&mut self, in_use: &mut dyn Iterator<Item = &Pin>) -> Vec<MappedLibrary> {
        let in_use: HashSet<_> = in_use.map(|pin| Rc::as_ptr(&pin.0)).collect();
        self.copies.drop_inherited();
        let mut lingering = Vec::new();
        for mapping in std::mem::take(&mut self.mapped) {
            if !in_use.contains(&Rc::as_ptr(&mapping.pin.0)) {
                let mut obstacle = mapping.obstacle().or_else(|| mapping.destroy_thread_locals());
                if (obstacle.is_none() || !mapping.has_flushed.get()) && mapping.may_print() {
                    mapping.flush_output();
                    obstacle = obstacle.or_else(|| mapping.obstacle());
                }
                mapping.has_flushed.set(true);
                match obstacle {
                    Some(reason) => lingering.push(mapping.listed(reason)),
                    None => {
                        self.stuck.extend(mapping.unmap());
                        continue;
                    }
                }
            }
            self.mapped.push(mapping);
        }
        lingering.extend_from_slice(&self.stuck);
        LINGERING.fetch_add(lingering.len(), Ordering::Relaxed);
        LINGERING.fetch_sub(self.lingering, Ordering::Relaxed);
        self.lingering = lingering.len();
        lingering
    }
}

impl Mapping {
    fn obstacle(&self) -> Option<String> {
        if Rc::strong_count(&self.pin.0) > 1 {
            return Some("a task of it has not returned".to_owned());
        }
        let foreign = |how: &String| format!("it {how}, which may still call it");
        let called = || {
            let thunk = self.thunks.iter().find(|thunk| thunk.has_kept_pointer())?;
            let name = thunk.function.name.to_string_lossy();
            Some(format!("it has called `{name}`, which may have kept a pointer to it"))
        };
        let lasting = self.foreign_dependency.as_ref().map(foreign).or_else(called);
        // The second look is for a call that a thread made just before it exited.
        lasting.or_else(|| resources::obstacle(&self.addresses)).or_else(called)
    }

    fn may_print(&self) -> bool {
        output::may_print(self.copy.path())
    }

    fn flush_output(&self) {
        // SAFETY: the library is mapped. The thread that `flush` starts keeps it so.
        let Ok(queries) = (unsafe { Entry::query_table(self.entry) }) else { return };
        output::flush(queries, self.addresses.start);
    }

    /// For a library with no obstacle. Returns any that its destructors have made.
    fn destroy_thread_locals(&self) -> Option<String> {
        let _activity = activity::enter(Label::new(&self.file.manifest.id, "unloading"));
        // SAFETY: there is no pin, so no frame of the library is on this thread's stack.
        unsafe { thread_locals::destroy(&self.addresses) };
        self.obstacle()
    }

    /// Returns the library as listed, if it is still mapped afterwards.
    fn unmap(self) -> Option<MappedLibrary> {
        let _activity = activity::enter(Label::new(&self.file.manifest.id, "unloading"));
        let listed = self.listed("the dynamic linker keeps it, as for C++ statics".to_owned());
        let keys = keys::orphans(&self.addresses);
        let sockets = resources::orphaned_sockets(&self.addresses);
        let fork_handlers = forks::take(&self.addresses);
        drop(ManuallyDrop::into_inner(self.handle));
        if native::is_mapped(self.copy.path()) {
            // SAFETY: they were registered, and their library stays for good.
            unsafe { forks::register(fork_handlers) };
            return Some(listed);
        }
        thread_locals::forget(&self.addresses);
        keys.delete(&self.addresses);
        sockets.close();
        drop(ManuallyDrop::into_inner(self.thunks));
        None
    }

    fn listed(&self, reason: String) -> MappedLibrary {
        let PluginFile { path, manifest, .. } = &*self.file;
        let (id, version) = (manifest.id.clone(), manifest.version.to_string());
        MappedLibrary { id, version, file: path.display().to_string(), reason }
    }
}

fn linker_message(error: &libloading::Error, copy: &PrivateCopy) -> String {
    let message = error.source().map_or(error.to_string(), ToString::to_string);
    let message = without_path(&message, copy.path());
    let help = match message.split_once(": cannot open shared object file") {
        Some((missing, _)) => format!("install {missing}, or add its folder to LD_LIBRARY_PATH"),
        None if message.contains("static TLS") => "turn on `local_dynamic_tls` for mimalloc, or \
            `disable_initial_exec_tls` for jemalloc, and restart the host"
            .to_owned(),
        None => "build it against the native libraries of this machine".to_owned(),
    };
    format!("it cannot be loaded: {message}\nhelp: {help}")
}

/// The copy's name is new each time, and means nothing to the reader.
fn without_path(message: &str, path: &Path) -> String {
    let path = path.display().to_string();
    message.replace(&format!("{path}: "), "").replace(&path, "the plugin")
}

fn boundary_message(error: TableError) -> String {
    let problem = match error {
        TableError::Version(found) => {
            format!(
                "its boundary has version {found}, and this host's has {}",
                plugyard_abi::VERSION
            )
        }
        TableError::Absent => format!("it has no table `{}`", FeatureTable::NAME),
        TableError::Undescribed => "its boundary table has no layout to check".to_owned(),
        TableError::Layout(name) => {
            format!("its boundary table differs from the host's at `{name}`")
        }
    };
    format!("{problem}\nhelp: build it with an unaltered plugyard-api")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_on_libraries_that_stay_mapped_is_one_for_the_process() {
        let manifest =
            plugyard_protocol::manifest::parse(br#"{"format": 1, "id": "a", "version": "1.0.0"}"#)
                .unwrap();
        let file = Rc::new(PluginFile::linked(manifest));
        let is_refused = || {
            let outcome = Loader::new(None).load(&file);
            matches!(outcome, Err(LoadError::Refused(reason)) if reason.contains("the limit"))
        };
        let (id, version, file, reason) = Default::default();
        let stuck = vec![MappedLibrary { id, version, file, reason }; MAX_LINGERING / 2];
        let mut loaders = [(); 2].map(|()| Loader { stuck: stuck.clone(), ..Loader::new(None) });
        for loader in &mut loaders {
            assert!(!is_refused());
            loader.sweep(&mut std::iter::empty());
        }
        assert!(is_refused());
        for loader in &mut loaders {
            loader.stuck.clear();
            loader.sweep(&mut std::iter::empty());
            assert!(!is_refused());
        }
    }
}
