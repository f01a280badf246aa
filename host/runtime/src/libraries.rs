//! The code of each feature: loaded for the planner, kept while it runs, and unloaded afterwards.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::PathBuf;
use std::rc::Rc;

use plugyard_common::catalog::{Digest, LoadError, PluginFile};
use plugyard_common::process::Exit;
use plugyard_common::status::MappedLibrary;
use plugyard_loader::platform::crash;
use plugyard_loader::{Loader, digest_of};
use plugyard_planner::{Launch, LaunchKind};

use crate::code::Code;
use crate::start::Prepared;

/// Loads features into other processes.
pub trait Isolator {
    /// Starts a process, and loads `file` into it.
    fn load(&self, file: &PluginFile, occasion: Occasion) -> Result<Code, LoadError>;
}

/// When a feature starts.
#[derive(Clone, Copy, Debug)]
pub enum Occasion {
    /// Nothing is served yet, so it can be given longer.
    Boot,
    /// The application is running.
    Later,
}

/// Where a host gets its features' code from.
#[derive(Default)]
pub struct LibraryOptions {
    /// The features that are linked into the host.
    pub linked: Vec<(Rc<PluginFile>, Code)>,
    /// Loads the features that are to be isolated.
    pub isolator: Option<Box<dyn Isolator>>,
    /// Where private copies go, if not to a usual place.
    pub copies: Option<PathBuf>,
    /// The folder of a host that ends with its process, and so leaves its copies to the next.
    pub cache_for: Option<PathBuf>,
    /// A build that crashed the process as it started leaves a file of this name, with its digest
    /// as the extension.
    pub crash_markers: Option<PathBuf>,
}

pub(crate) struct Libraries {
    options: LibraryOptions,
    isolated: BTreeSet<String>,
    pub(crate) occasion: Occasion,
    /// What has been loaded during this change.
    loaded: HashMap<Digest, Code>,
    /// The code of each running feature, by id.
    in_use: HashMap<String, Code>,
    loader: Loader,
}

impl Libraries {
    pub(crate) fn new(mut options: LibraryOptions, isolated: BTreeSet<String>) -> Self {
        let (loader, (loaded, in_use)) = (Loader::new(options.copies.take()), Default::default());
        Self { options, isolated, occasion: Occasion::Boot, loaded, in_use, loader }
    }

    pub(crate) fn use_cache(&mut self, files: &[Rc<PluginFile>]) {
        if let Some(folder) = &self.options.cache_for {
            self.loader.use_cache(folder, files);
        }
    }

    /// Does ahead of `load`, and for all of these builds at once, what runs none of their code.
    pub(crate) fn stage(&mut self, builds: &[(Rc<PluginFile>, Digest)]) {
        let is_linked = |file| self.options.linked.iter().any(|(own, _)| Rc::ptr_eq(own, file));
        let mapped_here = builds.iter().filter(|(file, digest)| {
            !self.loaded.contains_key(digest)
                && !is_linked(file)
                && !self.isolated.contains(file.id())
        });
        let files = Vec::from_iter(mapped_here.map(|(file, _)| file));
        self.loader.stage(&files);
    }

    /// Loads the code of this build, so that it is ready for `prepare`.
    pub(crate) fn load(&mut self, file: &Rc<PluginFile>, digest: Digest) -> Result<(), LoadError> {
        if self.loaded.get(&digest).is_none_or(|code| code.exit().is_some()) {
            let marker = self.crash_marker(file, digest);
            if marker.as_ref().is_some_and(|marker| marker.exists()) {
                return Err(LoadError::Crashed);
            }
            let code = crash::marking(marker.as_deref(), || self.code_of(file))?;
            self.loaded.insert(digest, code);
        }
        Ok(())
    }

    pub(crate) fn code_of(&mut self, file: &Rc<PluginFile>) -> Result<Code, LoadError> {
        let linked = self.options.linked.iter().find(|(linked, _)| Rc::ptr_eq(linked, file));
        match (linked, self.options.isolator.as_ref().filter(|_| self.isolated.contains(file.id())))
        {
            (Some((_, code)), _) => Ok(code.clone()),
            (None, Some(isolator)) => isolator.load(file, self.occasion),
            (None, None) => Code::load(&mut self.loader, file),
        }
    }

    /// The code of a launch, which the planner has had loaded or has seen running.
    pub(crate) fn code_for(&self, launch: &Launch) -> &Code {
        match launch.kind {
            LaunchKind::NewBuild => &self.loaded[&launch.digest],
            LaunchKind::NewInputs | LaunchKind::Restore => &self.in_use[launch.file.id()],
        }
    }

    pub(crate) fn prepare(&self, launch: Launch) -> Prepared {
        let marker = self.crash_marker(&launch.file, launch.digest);
        let crash_marker = marker.filter(|_| launch.kind != LaunchKind::Restore);
        Prepared { code: self.code_for(&launch).clone(), launch, crash_marker, is_embedder: false }
    }

    /// Keeps `code` for as long as the feature `id` runs.
    pub(crate) fn keep(&mut self, id: &str, code: Code) {
        self.in_use.insert(id.to_owned(), code);
    }

    /// Lets go of the code of every feature that does not run.
    pub(crate) fn release(&mut self, runs: impl Fn(&str) -> bool) {
        self.in_use.retain(|id, _| runs(id));
    }

    pub(crate) fn end_change(&mut self) {
        self.loaded.clear();
    }

    /// The running features whose process has ended.
    pub(crate) fn exits(&self) -> Vec<(String, Exit)> {
        self.in_use
            .iter()
            .filter_map(|(id, code)| Some((id.clone(), code.exit()?.clone())))
            .collect()
    }

    /// If a marker cannot be removed, its build is refused again, with that reason.
    pub(crate) fn forget_crash(&self, file: &PluginFile) {
        let digest = || file.digest.get().copied().or_else(|| digest_of(&file.path).ok());
        let marker =
            self.options.crash_markers.as_ref().and_then(|_| self.crash_marker(file, digest()?));
        drop(marker.map(fs::remove_file));
    }

    /// Unmaps what can be unmapped, and lists what cannot.
    pub(crate) fn unload(&mut self) -> Vec<MappedLibrary> {
        self.loader.unload_unused(self.in_use.values().filter_map(|code| code.guard.as_ref()))
    }

    pub(crate) fn close(&mut self) -> Vec<MappedLibrary> {
        self.in_use.clear();
        self.loader.close()
    }

    /// An isolated feature cannot crash the host, so it may try whatever it did before.
    fn crash_marker(&self, file: &PluginFile, digest: Digest) -> Option<PathBuf> {
        let markers =
            self.options.crash_markers.as_ref().filter(|_| !self.isolated.contains(file.id()));
        Some(markers?.with_extension(digest.to_string()))
    }
}
