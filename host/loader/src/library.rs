//! Maps libraries and unmaps them again.
//!
//! A library is unmapped only when nothing can still run its code. The host's own references are
//! [`LibraryGuard`]s, and the platform's linker tracks what the library has left with the system.

#![expect(unsafe_code, reason = "this module reads a library's entry")]

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use plugyard_abi::{Entry, FeatureTable, QueryTable};
use plugyard_common::AsProblem;
use plugyard_common::catalog::{LoadError, PluginFile};
use plugyard_common::status::{MappedLibrary, mapped};

use crate::activity::{self, Label};
use crate::copies::Copies;
use crate::error::{Obstacle, Refusal};
use crate::parallel;
use crate::platform::linker::{Linker, Mapping};
use crate::private_copy::PrivateCopy;
use crate::stage::{Original, Staged};

/// Each retired library that cannot be unmapped keeps its memory and its mappings, and usually a thread.
const MAX_LINGERING: usize = 512;

/// How many there are. The limit is the process's, whichever of its hosts has loaded them.
static LINGERING: AtomicUsize = AtomicUsize::new(0);

/// Keeps a library mapped. Whoever holds a table, callback or job of a library holds a guard with
/// it, and drops the guard last.
#[derive(Clone, Debug, Default)]
pub struct LibraryGuard(Rc<()>);

/// A loaded plugin whose boundary has been checked.
#[derive(Debug)]
pub struct Library {
    /// Its functions, which may be called for as long as the guard is held.
    pub table: FeatureTable,
    /// Keeps it mapped.
    pub guard: LibraryGuard,
    entry: *const Entry,
}

impl Library {
    /// `None` for a plugin that was built before there was such a table.
    pub fn queries(&self) -> Option<QueryTable> {
        // SAFETY: the entry has passed `feature_table`, and whoever has the table has the guard.
        unsafe { Entry::query_table(self.entry) }.ok()
    }
}

/// The libraries of one host.
#[derive(Debug)]
pub struct Loader {
    loaded: Vec<Loaded>,
    /// Closed by us and kept by the dynamic linker, for good.
    stuck: Vec<MappedLibrary>,
    /// Its own part of `LINGERING`.
    lingering: usize,
    /// What `stage` has made of each file, by its address.
    staged: HashMap<*const PluginFile, (Rc<PluginFile>, Result<Staged, LoadError>)>,
    copies: Copies,
    linker: Linker,
}

#[derive(Debug)]
struct Loaded {
    mapping: Mapping,
    guard: LibraryGuard,
    file: Rc<PluginFile>,
    has_flushed: bool,
    /// Kept so that backtraces and debuggers find the symbols.
    copy: PrivateCopy,
}

impl Loader {
    /// Private copies go to `folder`, or with none to the first usual place that works.
    pub fn new(folder: Option<PathBuf>) -> Self {
        let (loaded, stuck, staged, linker) = Default::default();
        Self { loaded, stuck, staged, lingering: 0, copies: Copies::new(folder), linker }
    }

    /// For a host that ends with its process. It starts from the copies that the last one made of
    /// the libraries in `folder`, and leaves its own to the next.
    ///
    /// Each of `files` that has such a copy gets its digest, and so need not be hashed.
    pub fn use_cache(&mut self, folder: &Path, files: &[Rc<PluginFile>]) {
        self.copies.open_cache(folder);
        for file in files {
            if let Some(digest) = file.fingerprint.and_then(|own| self.copies.cached_digest(own)) {
                file.digest.get_or_init(|| digest);
            }
        }
    }

    /// Unmaps what it can, unless the process is about to exit anyway.
    pub fn close(&mut self) -> Vec<MappedLibrary> {
        if self.copies.has_cache() {
            self.flush_before_exit();
            self.copies.save_to_cache(self.loaded.drain(..).map(|loaded| loaded.copy));
        }
        self.unload_unused([])
    }

    /// Flushes what each library has printed, as a program does when it exits.
    pub fn flush_before_exit(&self) {
        let printing = self.loaded.iter().filter(|loaded| loaded.copy.may_print());
        printing.for_each(|loaded| loaded.mapping.flush_output());
    }

    /// Maps a private copy of the file, so that nothing done to the file can reach running code.
    pub fn load(&mut self, file: &Rc<PluginFile>) -> Result<Library, LoadError> {
        if LINGERING.load(Ordering::Relaxed) >= MAX_LINGERING {
            return Err(Refusal::TooManyMapped { limit: MAX_LINGERING }.into());
        }
        let Staged { mut copy, image } = match self.staged.remove(&Rc::as_ptr(file)) {
            Some((_, outcome)) => outcome,
            None => Original::of(file).stage(&self.copies),
        }?;
        let mapping = self.linker.open(&mut copy, &file.path, image)?;
        let (entry, guard, file) = (mapping.entry(), LibraryGuard::default(), file.clone());
        self.loaded.push(Loaded { mapping, guard: guard.clone(), file, has_flushed: false, copy });
        // SAFETY: `Image` has seen that the symbol is an object of an entry's size, and the table
        // leaves here with a guard.
        let table = unsafe { Entry::feature_table(entry) }.map_err(Refusal::from)?;
        Ok(Library { table, guard, entry })
    }

    /// Copies and validates these files on all cores, so that `load` has only to map each.
    pub fn stage(&mut self, files: &[&Rc<PluginFile>]) {
        let originals = Vec::from_iter(files.iter().map(|file| Original::of(file)));
        let copies = &self.copies;
        let outcomes = parallel::map(&originals, |original| original.stage(copies));
        let staged = files.iter().zip(outcomes);
        self.staged = staged.map(|(&file, own)| (Rc::as_ptr(file), (file.clone(), own))).collect();
    }

    /// Unmaps every library that nothing can reach any more, and lists the others that no feature
    /// uses. `in_use` are the guards of running features.
    pub fn unload_unused<'a>(
        &mut self,
        in_use: impl IntoIterator<Item = &'a LibraryGuard>,
    ) -> Vec<MappedLibrary> {
        let in_use: HashSet<_> = in_use.into_iter().map(|guard| Rc::as_ptr(&guard.0)).collect();
        self.staged.clear();
        self.copies.drop_cached();
        let mut lingering = Vec::new();
        for mut loaded in std::mem::take(&mut self.loaded) {
            if !in_use.contains(&Rc::as_ptr(&loaded.guard.0)) {
                let Some(obstacle) = loaded.wind_down() else {
                    self.stuck.extend(loaded.unmap());
                    continue;
                };
                lingering.push(mapped(&loaded.file, obstacle.to_problem()));
            }
            self.loaded.push(loaded);
        }
        lingering.extend_from_slice(&self.stuck);
        LINGERING.fetch_add(lingering.len(), Ordering::Relaxed);
        LINGERING.fetch_sub(self.lingering, Ordering::Relaxed);
        self.lingering = lingering.len();
        lingering
    }
}

impl Loaded {
    fn obstacle(&self) -> Option<Obstacle> {
        let is_guarded = Rc::strong_count(&self.guard.0) > 1;
        is_guarded.then_some(Obstacle::TaskRunning).or_else(|| self.mapping.obstacle())
    }

    /// Runs a library's destructors and flushes its output. Returns why it cannot be unmapped, checked again
    /// afterwards.
    fn wind_down(&mut self) -> Option<Obstacle> {
        let mut obstacle = self.obstacle().or_else(|| {
            let _activity = activity::enter(Label::new(self.file.id(), "unloading"));
            // SAFETY: there is no obstacle, so no frame of the library is on this thread's stack.
            unsafe { self.mapping.destroy_thread_locals() };
            self.obstacle()
        });
        if (obstacle.is_none() || !self.has_flushed) && self.copy.may_print() {
            self.mapping.flush_output();
            obstacle = obstacle.or_else(|| self.obstacle());
        }
        self.has_flushed = true;
        obstacle
    }

    /// Call this only after `wind_down` has found no obstacle. Returns the library, if it stays mapped.
    fn unmap(self) -> Option<MappedLibrary> {
        let _activity = activity::enter(Label::new(self.file.id(), "unloading"));
        // SAFETY: there is no obstacle, so nothing can run the library's code.
        let obstacle = unsafe { self.mapping.unmap(&self.copy) }.err()?;
        Some(mapped(&self.file, obstacle.to_problem()))
    }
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
            matches!(outcome, Err(LoadError::Refused(reason)) if reason.kind == "too_many_mapped")
        };
        let stuck = vec![mapped(&file, Obstacle::KeptByLinker.to_problem()); MAX_LINGERING / 2];
        let mut loaders = [(); 2].map(|()| Loader { stuck: stuck.clone(), ..Loader::new(None) });
        for loader in &mut loaders {
            assert!(!is_refused());
            loader.unload_unused([]);
        }
        assert!(is_refused());
        for loader in &mut loaders {
            loader.stuck.clear();
            loader.unload_unused([]);
            assert!(!is_refused());
        }
    }
}
