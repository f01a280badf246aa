//! Maps libraries and unmaps them again. All of the host's `unsafe` code is here.
//!
//! A library is unmapped only when nothing can still run its code. The host's own references are
//! [`Pin`]s; what the library has left with the C runtime is in the [`ledger`].

#![expect(unsafe_code, reason = "this module is the loader")]

pub(crate) mod activity;
mod copies;
pub(crate) mod crash;
mod image;
mod intercept;
mod ledger;
mod native;
mod shelf;
mod thread_locals;
mod writers;

use std::collections::HashSet;
use std::error::Error as _;
use std::ffi::OsString;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use libloading::os::unix::{self, RTLD_LOCAL, RTLD_NOW};
use plugyard_abi::{ENTRY_SYMBOL, Entry, FeatureTable, TableError};
use serde::{Deserialize, Serialize};
pub(crate) use writers::is_being_written;

use crate::catalog::{self, Fingerprint, PluginFile};
use activity::Label;
use copies::{Copies, PrivateCopy};
use image::Image;

/// Each retired library that cannot be unmapped holds one of the process's 1,024 pthread keys, and
/// Rust's `std` aborts when they run out.
const MAX_LINGERING: usize = 512;

/// Keeps a library mapped. Whoever holds a table, callback or job of a library holds a pin with it,
/// and drops the pin last.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pin(Rc<()>);

/// A loaded plugin whose boundary has been checked.
#[derive(Debug)]
pub(crate) struct Library {
    pub(crate) table: FeatureTable,
    pub(crate) pin: Pin,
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
    lingering: usize,
    copies: Copies,
    /// The native libraries that plugins have needed.
    natives: HashSet<OsString>,
}

#[derive(Debug)]
struct Mapping {
    /// Closed only by `unmap`: dropping a mapping leaves the library in place.
    handle: std::mem::ManuallyDrop<unix::Library>,
    addresses: Range<usize>,
    pin: Pin,
    file: Rc<PluginFile>,
    /// A native library that it links, and that may have kept a pointer to its code.
    confidant: Option<OsString>,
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
            self.copies.bequeath(self.mapped.drain(..).map(|mapping| mapping.copy));
        }
        self.sweep(&mut std::iter::empty())
    }

    /// Maps a private copy of the file, so that nothing done to the file can reach running code.
    pub(crate) fn load(&mut self, file: &Rc<PluginFile>) -> Result<Library, LoadError> {
        if self.lingering >= MAX_LINGERING {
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
        let handle = std::mem::ManuallyDrop::new(handle);
        for name in image.needed.iter().filter(|&name| self.natives.insert(name.clone())) {
            native::keep_mapped(name);
        }
        // SAFETY: the symbol is only taken as an address.
        let entry = unsafe { handle.get::<*const Entry>(ENTRY_SYMBOL) };
        let entry = *entry.map_err(|error| LoadError::Refused(linker_message(&error, &copy)))?;
        let base = entry.addr() - image.entry;
        let pin = Pin::default();
        let addresses = base..base + image.size;
        let confidant = image.needed.into_iter().find(|name| !native::is_of_the_runtime(name));
        self.mapped.push(Mapping {
            handle,
            addresses,
            pin: pin.clone(),
            file: file.clone(),
            confidant,
            copy,
        });
        // SAFETY: `Image` has seen that the symbol is an object of an entry's size, and the table
        // leaves here with a pin.
        let table = unsafe { Entry::feature_table(entry) };
        Ok(Library {
            table: table.map_err(|error| LoadError::Refused(boundary_message(error)))?,
            pin,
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
                match mapping.obstacle().or_else(|| mapping.destroy_thread_locals()) {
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
        self.lingering = lingering.len();
        lingering
    }
}

impl Mapping {
    fn obstacle(&self) -> Option<String> {
        if Rc::strong_count(&self.pin.0) > 1 {
            return Some("a task of it has not returned".to_owned());
        }
        let linked =
            |name: &OsString| format!("it links {}, which may still call it", name.display());
        self.confidant.as_ref().map(linked).or_else(|| ledger::obstacle(&self.addresses))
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
        let leftovers = ledger::leftovers(&self.addresses);
        drop(std::mem::ManuallyDrop::into_inner(self.handle));
        if native::is_mapped(self.copy.path()) {
            return Some(listed);
        }
        thread_locals::forget(&self.addresses);
        leftovers.release(&self.addresses);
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
