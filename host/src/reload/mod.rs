//! Keeps what runs in step with what the folders hold.
//!
//! Whatever has changed, the answer is the same: plan again, compare the plan with what runs, and
//! stop, swap or start the difference. Boot is the case in which nothing runs yet.

mod alarm;
mod commands;
mod offers;
mod outlook;
mod reconcile;
mod refusals;
mod report;
mod restarts;
mod survey;
mod swap;
mod watch;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub(crate) use outlook::Page;
use plugyard_abi::Buffer;
use plugyard_api::Error;
pub(crate) use restarts::{Backoff, Isolator, Occasion};
use serde::{Deserialize, Serialize};
pub(crate) use watch::Watcher;

use crate::catalog::{Catalog, Digest, Manifest, PluginFile, Scanner, Skipped};
use crate::config::{Origin, Settings, Sources};
use crate::load::Loader;
use crate::resolve::{self, Layout};
use crate::runtime::{Code, Instance, Runtime};
use crate::text::error;
use alarm::Alarm;
use refusals::{Cause, Refusals};
use survey::GRACE;

type OnLayout = Box<dyn Fn(&Layout)>;

/// What the embedder or the operator has asked for.
#[derive(Default)]
pub(crate) struct Wishes {
    pub(crate) folders: Vec<PathBuf>,
    /// Features that are linked into the host.
    pub(crate) linked: Vec<(Rc<PluginFile>, Code)>,
    /// With any, only these and what they require run.
    pub(crate) named: Vec<String>,
    pub(crate) sources: Sources,
    /// The operator's candidate for each of some contextual environments.
    pub(crate) choices: BTreeMap<String, String>,
    /// Told of each plan's environments, before any of it is carried out.
    pub(crate) on_layout: Vec<OnLayout>,
    pub(crate) disabled: BTreeSet<String>,
    pub(crate) is_strict: bool,
    pub(crate) isolator: Option<Box<dyn Isolator>>,
    pub(crate) copies: Option<PathBuf>,
    /// The folder of a host that ends with its process, and so leaves its copies to the next.
    pub(crate) home: Option<PathBuf>,
    /// A build that crashed the process as it started leaves a file of this name, with its digest
    /// as the extension.
    pub(crate) crash_markers: Option<PathBuf>,
    /// A file that is read only at start, and what it said then.
    pub(crate) host_file: Option<(PathBuf, serde_json::Value)>,
}

/// A plugin outside the folders, as `start` builds them.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum LooseLibrary {
    Built {
        path: PathBuf,
        is_fixture: bool,
    },
    /// The crate in this folder has yet to compile.
    Unbuilt(PathBuf),
}

pub(crate) struct Supervisor {
    runtime: Rc<Runtime>,
    wishes: Wishes,
    loader: Loader,
    watcher: Option<Watcher>,
    scanner: Scanner,
    /// What the loose libraries held when they were named.
    loose: Catalog,
    catalog: Catalog,
    /// What the latest plan chose from.
    offers: Vec<offers::Offer>,
    /// Files that somebody is still writing.
    unsettled: HashSet<PathBuf>,
    settings: Rc<Settings>,
    /// Why the files do not give newer settings, and since when one of them has been missing.
    settings_error: Option<String>,
    settings_missing_since: Option<Instant>,
    /// Why an edit of the host's own file is not in effect.
    host_file_error: Option<String>,
    running: BTreeMap<String, Running>,
    /// The state of features that have stopped, for when they start again.
    parked: HashMap<String, Rc<Buffer>>,
    generations: HashMap<String, u64>,
    refusals: Refusals,
    restarts: restarts::Restarts,
    /// Wanted besides the others, as a fixture may be.
    enabled: BTreeSet<String>,
    /// Why the latest plan has no layout, so that the environments stay as they were.
    layout_error: Option<String>,
    /// The features that are to be reloaded on request, and have not been yet.
    forced: HashMap<String, Forced>,
    /// How long the compiler took over the libraries that are being swapped in.
    build_time: Option<Duration>,
    /// What has been logged and still holds.
    told: HashSet<String>,
    has_booted: bool,
    /// Since when a strict host has had a reason to end.
    failing_since: Option<Instant>,
    look_again: Alarm,
    retry: Alarm,
    sweep: Alarm,
}

struct Running {
    /// Follows the file when it is moved or touched.
    file: Rc<PluginFile>,
    digest: Digest,
    code: Code,
    instance: Rc<Instance>,
    since: Instant,
    missing_since: Option<Instant>,
    /// Inputs that it was not set up again with, and why.
    declined: Option<(reconcile::Inputs, String)>,
}

struct Forced {
    state: StatePolicy,
    /// The first that the plan chose. If it is refused, the request does not fall to another.
    build: Option<Digest>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StatePolicy {
    Keep,
    Drop,
}

impl Supervisor {
    pub(crate) fn new(runtime: Rc<Runtime>, mut wishes: Wishes, watcher: Option<Watcher>) -> Self {
        Self {
            runtime,
            loader: Loader::new(wishes.copies.take()),
            wishes,
            watcher,
            scanner: <_>::default(),
            loose: <_>::default(),
            catalog: <_>::default(),
            offers: Vec::new(),
            unsettled: <_>::default(),
            settings: <_>::default(),
            settings_error: None,
            settings_missing_since: None,
            host_file_error: None,
            running: <_>::default(),
            parked: <_>::default(),
            generations: <_>::default(),
            refusals: <_>::default(),
            restarts: <_>::default(),
            enabled: <_>::default(),
            layout_error: None,
            forced: <_>::default(),
            build_time: None,
            told: <_>::default(),
            has_booted: false,
            failing_since: None,
            look_again: Alarm::new(Duration::from_millis(5), Duration::from_secs(5)),
            retry: Alarm::new(Duration::from_secs(1), Duration::from_secs(300)),
            sweep: Alarm::new(Duration::from_millis(2), Duration::from_secs(300)),
        }
    }

    /// Reads the folders and the settings, and refuses what is plainly a mistake.
    pub(crate) fn prepare(&mut self, libraries: &[LooseLibrary]) -> Result<(), Error> {
        for folder in &self.wishes.folders {
            crate::catalog::check_folder(folder)?;
        }
        self.adopt_settings(
            self.wishes.sources.read(&self.wishes.folders, self.runtime.here.name())?,
        );
        self.loose = LooseLibrary::read(libraries);
        self.scan();
        resolve::check_names(&self.catalog.plugins, &self.wishes.named)?;
        let isolated = self.wishes.isolator.iter().flat_map(|isolator| isolator.ids()).cloned();
        resolve::check_names(&self.catalog.plugins, &isolated.collect::<Vec<_>>())?;
        // A file may well have settings for a plugin that is yet to come. A flag is for now.
        let is_mistake = |origin: &Origin| self.wishes.is_strict || matches!(origin, Origin::Flag);
        match self
            .settings
            .strays(&self.known_ids())
            .into_iter()
            .find(|(origin, _)| is_mistake(origin))
        {
            Some((_, message)) => Err(error!(NotFound, "{message}")),
            None => Ok(()),
        }
    }

    pub(crate) fn boot(&mut self) -> Result<(), Error> {
        let first = self.plan();
        self.layout_error.as_ref().map_or(Ok(()), |problem| Err(error!(Failed, "{problem}")))?;
        if let Some(home) = &self.wishes.home {
            self.loader.succeed(home);
            self.catalog.plugins.iter().for_each(|file| self.loader.recognise(file));
        }
        self.reconcile_from(Some(first));
        let verdict = self.verdict();
        self.has_booted = true;
        verdict
    }

    /// For a strict host, an error if anything that is wanted does not run, other than by `disable`.
    pub(crate) fn verdict(&mut self) -> Result<(), Error> {
        let Some(skipped) = self.wishes.is_strict.then(|| self.first_casualty()).flatten() else {
            self.failing_since = None;
            return Ok(());
        };
        // Files that are copied one by one lack each other for a moment.
        if self.has_booted && self.watcher.is_some() {
            let since = self.failing_since.filter(|_| self.unsettled.is_empty());
            let deadline = *self.failing_since.insert(since.unwrap_or_else(Instant::now)) + GRACE;
            if Instant::now() < deadline {
                self.look_again.set_by(deadline);
                return Ok(());
            }
        }
        Err(error!(Failed, "the host is strict, and {skipped}"))
    }

    fn first_casualty(&self) -> Option<Skipped> {
        let is_down = |id: &String| {
            !self.running.contains_key(id)
                && !self.with_dependents(&self.wishes.disabled).contains(id)
        };
        let is_fatal =
            |skipped: &&Skipped| !self.has_booted || skipped.id.as_ref().is_some_and(is_down);
        self.runtime.board.lock().skipped.iter().find(is_fatal).cloned()
    }

    /// Replaces the loose libraries, which the compiler has just spent `build_time` on.
    pub(crate) fn replace_libraries(&mut self, libraries: &[LooseLibrary], build_time: Duration) {
        self.loose = LooseLibrary::read(libraries);
        self.build_time = Some(build_time);
        self.rescan();
        self.build_time = None;
    }

    /// Stops a feature whose `run` has failed, and its dependents.
    pub(crate) fn run_failed(&mut self, instance: &Rc<Instance>, reason: String) {
        let id = instance.id();
        if let Some(running) =
            self.running.get(id).filter(|running| Rc::ptr_eq(&running.instance, instance))
        {
            self.refusals.add(id, running.digest, Cause::Run, reason);
            self.stop_with_dependents(&BTreeSet::from([id.to_owned()]));
        }
    }

    fn stop_with_dependents(&mut self, ids: &BTreeSet<String>) {
        let fallen = self.with_dependents(ids);
        self.runtime.clone().transition(|| self.stop(|id| fallen.contains(id)));
        self.reconcile();
    }

    /// When `ring` has something to do.
    pub(crate) fn next_alarm(&self) -> Option<Instant> {
        let alarms = [&self.look_again, &self.retry, &self.sweep].map(Alarm::due);
        alarms.into_iter().chain([self.restarts.next()]).flatten().min()
    }

    pub(crate) fn ring(&mut self) {
        if self.restarts.wake() {
            self.reconcile();
        }
        if self.retry.has_rung() {
            self.refusals.forget_what_time_may_mend(&self.running);
            self.reconcile();
        }
        if self.look_again.has_rung() {
            self.rescan();
        }
        if self.sweep.has_rung() {
            self.sweep();
        }
    }

    /// Stops every feature, with `embedder` last, and unmaps what can be unmapped.
    pub(crate) fn shut_down(&mut self, embedder: Rc<Instance>) {
        self.watcher = None;
        let features: Vec<_> =
            [embedder].into_iter().chain(self.in_setup_order(|_| true)).collect();
        self.runtime.transition(|| self.runtime.shut_down(&features));
        self.running.clear();
        let mapped = self.loader.close();
        let mut board = self.runtime.board.lock();
        (board.features, board.mapped) = (<_>::default(), mapped);
    }

    /// These ids, and those of the features that require one of them, directly or not.
    fn with_dependents(&self, ids: &BTreeSet<String>) -> BTreeSet<String> {
        let idle = self
            .catalog
            .plugins
            .iter()
            .filter(|file| !self.running.contains_key(&file.manifest.id));
        let files = idle.chain(self.running.values().map(|running| &running.file));
        let (mut rest, mut all) = (Vec::from_iter(files.map(|file| &file.manifest)), ids.clone());
        loop {
            let is_dependent =
                |manifest: &mut &Manifest| manifest.required().any(|edge| all.contains(&edge.id));
            let found: Vec<_> = rest.extract_if(.., is_dependent).collect();
            if found.is_empty() {
                return all;
            }
            all.extend(found.into_iter().map(|manifest| manifest.id.clone()));
        }
    }

    fn known_ids(&self) -> Vec<&str> {
        let found = self.catalog.plugins.iter().map(|file| &*file.manifest.id);
        BTreeSet::from_iter(found.chain(self.running.keys().map(String::as_str)))
            .into_iter()
            .collect()
    }

    /// An isolated feature cannot crash the host, so it may try whatever it did before.
    fn crash_marker(&self, id: &str, digest: Digest) -> Option<PathBuf> {
        let markers = self.wishes.crash_markers.as_ref().filter(|_| self.isolator_of(id).is_none());
        Some(markers?.with_extension(digest.to_string()))
    }

    fn isolator_of(&self, id: &str) -> Option<&dyn Isolator> {
        self.wishes.isolator.as_deref().filter(|isolator| isolator.ids().contains(id))
    }

    /// The running features that are `meant`, each after its dependencies and otherwise by rank.
    fn in_setup_order(&self, is_meant: impl Fn(&str) -> bool) -> Vec<Rc<Instance>> {
        let mut all: Vec<_> = self.running.values().map(|running| &running.instance).collect();
        all.sort_by_key(|instance| instance.rank);
        let index: HashMap<_, _> = all.iter().map(|instance| instance.id()).zip(0..).collect();
        let edges = |instance: &&Rc<Instance>| {
            instance.dependencies.iter().filter_map(|id| index.get(&**id).copied()).collect()
        };
        let edges: Vec<Vec<_>> = all.iter().map(edges).collect();
        let order = resolve::post_order(&Vec::from_iter(0..all.len()), |at| &edges[at]);
        order
            .into_iter()
            .map(|at| all[at].clone())
            .filter(|instance| is_meant(instance.id()))
            .collect()
    }
}
