//! Turns the difference between the plan and what runs into stops, swaps and starts.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use plugyard_api::ErrorKind;
use plugyard_protocol::Setting;

use super::offers::Offer;
use super::refusals::Cause;
use super::{Forced, Occasion, Running, StatePolicy, Supervisor};
use crate::catalog::{Digest, PluginFile};
use crate::load::activity::Label;
use crate::load::{LoadError, crash, is_being_written};
use crate::resolve::Plan;
use crate::runtime::{Code, Failure, Launch};

/// A feature whose setup depends on what it computes itself would otherwise never settle.
const MAX_ROUNDS: usize = 64;

/// What a feature is set up with, apart from its code. When it changes, it is set up again.
#[derive(Debug, PartialEq)]
pub(super) struct Inputs {
    config: Option<Setting>,
    pub(super) dependencies: Option<Vec<String>>,
}

/// A feature that is to start, in place of its running instance or with none.
pub(super) struct Change {
    pub(super) launch: Launch,
    pub(super) digest: Digest,
}

impl Change {
    pub(super) fn id(&self) -> &str {
        &self.launch.file.manifest.id
    }
}

/// What one reconciliation has done so far.
#[derive(Default)]
pub(super) struct Progress {
    loaded: HashMap<Digest, Code>,
    /// Builds that disagreed with another new build, and so may yet fit the old ones by themselves.
    pub(super) outvoted: Vec<Digest>,
    /// Builds that failed with settings that the old build had refused too, and now get the old ones.
    pub(super) with_old_settings: HashSet<Digest>,
}

/// Something was refused, so the plan no longer holds.
pub(super) struct PlanAgain;

impl Supervisor {
    pub(super) fn reconcile(&mut self) {
        self.reconcile_from(None);
    }

    /// Begins with this plan, if one has just been made.
    pub(super) fn reconcile_from(&mut self, first: Option<(Vec<Offer>, Plan)>) {
        let runtime = self.runtime.clone();
        let (offers, plan) = runtime.transition(|| self.settle(first));
        self.publish(&offers, &plan);
        self.offers = offers;
        self.set_alarms();
        self.sweep.set_if(false);
        self.sweep();
        self.runtime.board.readers.wake();
    }

    /// Applies plans until one holds, and nothing that was refused has a reason to be tried again.
    fn settle(&mut self, mut first: Option<(Vec<Offer>, Plan)>) -> (Vec<Offer>, Plan) {
        let mut progress = Progress::default();
        let mut objections = self.refusals.objections(&self.running);
        let mut rounds = 0;
        loop {
            let (offers, plan) = first.take().unwrap_or_else(|| self.plan());
            if self.must_give_up(&plan) {
                return (offers, plan);
            }
            if self.apply(&offers, &plan, &mut progress).is_err() {
                continue;
            }
            rounds += 1;
            let before =
                std::mem::replace(&mut objections, self.refusals.objections(&self.running));
            if rounds == MAX_ROUNDS {
                return (offers, plan);
            } else if objections > before.max(1) || self.refusals.one_may_fit_now() {
                self.refusals.forget_objections();
            } else if let Some(digest) = progress.outvoted.pop() {
                self.refusals.forget_build(digest);
            } else if !self.has_stale_config() {
                return (offers, plan);
            }
        }
    }

    /// A strict host starts nothing more once its boot has failed.
    fn must_give_up(&self, plan: &Plan) -> bool {
        self.wishes.is_strict
            && !self.has_booted
            && !(plan.skipped.is_empty() && self.catalog.broken.is_empty())
    }

    /// Whether a feature has other settings than it should, as after a service has computed new ones.
    fn has_stale_config(&self) -> bool {
        let is_stale =
            |running: &Running| self.new_inputs(running, &running.instance.dependencies).is_some();
        self.running.values().any(is_stale)
    }

    fn apply(
        &mut self,
        offers: &[Offer],
        plan: &Plan,
        progress: &mut Progress,
    ) -> Result<(), PlanAgain> {
        let id = |candidate: usize| &offers[candidate].file.manifest.id;
        let mut changes = Vec::new();
        let mut outcome = Ok(());
        for step in &plan.steps {
            let dependencies = step.dependencies.iter().map(|&other| id(other).clone()).collect();
            let neighbours = step
                .dependencies
                .iter()
                .chain(&step.elsewhere)
                .map(|&other| offers[other].file.clone());
            match self.change(&offers[step.candidate], dependencies, progress) {
                Ok(Some(mut change)) => {
                    change.launch.neighbours.extend(neighbours);
                    changes.push(change);
                }
                Ok(None) => {}
                Err(refused) => outcome = Err(refused),
            }
        }
        outcome?;

        // A feature that an old instance still depends on can only go once that is replaced.
        let mut kept: HashSet<_> =
            plan.steps.iter().map(|step| id(step.candidate).clone()).collect();
        let planned = kept.clone();
        for instance in self.in_setup_order(|_| true).iter().rev() {
            if kept.contains(instance.id()) {
                kept.extend(instance.dependencies.iter().cloned());
            }
        }
        self.stop(|id| !kept.contains(id));
        let (swaps, starts) = self.split(changes);
        self.swap(&swaps, progress)?;
        self.stop(|id| !planned.contains(id));
        self.start(&starts)
    }

    /// Parts the swaps, with the newcomers that they depend on, from the other newcomers.
    fn split(&self, changes: Vec<Change>) -> (Vec<Change>, Vec<Change>) {
        let mut needed = HashSet::new();
        for change in changes.iter().rev() {
            if self.running.contains_key(change.id()) || needed.contains(change.id()) {
                needed.insert(change.id().to_owned());
                needed.extend(change.launch.dependencies.iter().cloned());
            }
        }
        changes.into_iter().partition(|change| needed.contains(change.id()))
    }

    /// What it takes to have this build run with these dependencies, if anything.
    fn change(
        &mut self,
        offer: &Offer,
        dependencies: Vec<String>,
        progress: &mut Progress,
    ) -> Result<Option<Change>, PlanAgain> {
        let (file, id) = (&offer.file, &offer.file.manifest.id);
        let digest = match file.known_digest() {
            Some(digest) => digest,
            None if is_being_written(&file.path) => return Err(self.wait_for(file)),
            None => file.digest().map_err(|_| self.wait_for(file))?,
        };
        let forced = self.forced.get_mut(id).filter(|_| !offer.is_remnant);
        let forced = forced.and_then(|Forced { state, build }| {
            (*build.get_or_insert(digest) == digest).then_some(*state)
        });
        let same_build =
            self.running.get_mut(id).filter(|running| running.digest == digest && forced.is_none());
        let code = match same_build {
            Some(running) => {
                if std::mem::replace(&mut running.file, file.clone()).path != file.path {
                    log::info!(target: "plugyard", "{file} has moved and keeps running; names carry no meaning");
                }
                let running = &self.running[id];
                if self.new_inputs(running, &dependencies).is_none() {
                    return Ok(None);
                }
                running.code.clone()
            }
            None => self.code(file, digest, progress)?,
        };
        let old = self.running.get(id).map(|running| &running.instance);
        let fallback = old.filter(|_| progress.with_old_settings.contains(&digest));
        let settings = fallback.map_or(&self.settings, |old| &old.settings).clone();
        let launch = Launch {
            dependencies,
            state: self.parked.get(id).cloned().filter(|_| forced != Some(StatePolicy::Drop)),
            rank: old.map(|old| old.rank),
            crash_marker: self.crash_marker(id, digest),
            ..Launch::new(file.clone(), code, settings)
        };
        Ok(Some(Change { launch, digest }))
    }

    /// The inputs that a running feature should have, unless it has them or has declined them.
    pub(super) fn new_inputs(&self, running: &Running, dependencies: &[String]) -> Option<Inputs> {
        let inputs = self.differing_inputs(running, dependencies)?;
        running.declined.as_ref().is_none_or(|(declined, _)| *declined != inputs).then_some(inputs)
    }

    pub(super) fn differing_inputs(
        &self,
        running: &Running,
        dependencies: &[String],
    ) -> Option<Inputs> {
        let instance = &running.instance;
        let config =
            self.runtime.config_for(&instance.file.manifest, &instance.schema, &self.settings);
        let config = config.ok().map(|merged| merged.value);
        let dependencies = (instance.minds_optional.get() && instance.dependencies != dependencies)
            .then(|| dependencies.to_vec());
        (dependencies.is_some() || config.as_ref() != Some(&instance.config.borrow()))
            .then_some(Inputs { config, dependencies })
    }

    fn code(
        &mut self,
        file: &Rc<PluginFile>,
        digest: Digest,
        progress: &mut Progress,
    ) -> Result<Code, PlanAgain> {
        if let Some(code) = progress.loaded.get(&digest).filter(|code| code.ending().is_none()) {
            return Ok(code.clone());
        }
        let id = &file.manifest.id;
        if self.crash_marker(id, digest).is_some_and(|marker| marker.exists()) {
            let reason = format!(
                "this build crashed the host when it was last started\nhelp: replace it, or try it again with `plugyard enable {id}`"
            );
            return Err(self.refuse(id, digest, Cause::Crash, reason));
        }
        match self.load(file, self.crash_marker(id, digest)) {
            Ok(code) => Ok(progress.loaded.entry(digest).insert_entry(code).get().clone()),
            Err(LoadError::Unsettled) => Err(self.wait_for(file)),
            Err(LoadError::Refused(reason)) => Err(self.refuse(id, digest, Cause::Load, reason)),
        }
    }

    pub(super) fn load(
        &mut self,
        file: &Rc<PluginFile>,
        crash_marker: Option<std::path::PathBuf>,
    ) -> Result<Code, LoadError> {
        if let Some((_, code)) =
            self.wishes.linked.iter().find(|(linked, _)| Rc::ptr_eq(linked, file))
        {
            return Ok(code.clone());
        }
        let id = &file.manifest.id;
        self.runtime.clone().enter(Label::new(id, "loading"), || match self.isolator_of(id) {
            Some(isolator) => {
                isolator.load(file, if self.has_booted { Occasion::Later } else { Occasion::Boot })
            }
            None => crash::marking(crash_marker.as_deref(), || Code::load(&mut self.loader, file)),
        })
    }

    fn wait_for(&mut self, file: &PluginFile) -> PlanAgain {
        self.unsettled.insert(file.path.clone());
        PlanAgain
    }

    fn refuse(&mut self, id: &str, digest: Digest, cause: Cause, reason: String) -> PlanAgain {
        self.refusals.add(id, digest, cause, reason);
        PlanAgain
    }

    /// Refuses the build that failed.
    pub(super) fn blame(
        &mut self,
        digest: Digest,
        Failure { id, error, objection }: Failure,
    ) -> PlanAgain {
        let cause = match objection {
            Some(objection) => Cause::Objection(objection),
            None if error.direct_kind() == ErrorKind::Panicked => Cause::Panic,
            None => Cause::Start,
        };
        self.refuse(&id, digest, cause, error.to_string())
    }
}
