//! Starts features. The first boot, a late arrival and a reload all come through here.

use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;

use plugyard_abi::Buffer;
use plugyard_common::Error;
use plugyard_loader::platform::crash;
use plugyard_planner::resolve::Location;
use plugyard_planner::{Failure, Launch, SavedState};
use plugyard_protocol::manifest::{Requirement, Tier};
use plugyard_protocol::messages::{Mode, Outcome, Stage};
use plugyard_protocol::{MAX_PAYLOAD, check, decode};

use crate::call::Message;
use crate::code::Code;
use crate::deferred::Deferred;
use crate::hooks::Hooks;
use crate::instance::{Instance, Phase};
use crate::server::Server;
use crate::stop::Stopper;
use crate::trace::Trace;
use crate::trees::Trees;
use crate::{futures, phases, port, relations, slots, tasks};

/// A launch, and what the driver has found for it.
pub(crate) struct Prepared {
    pub(crate) launch: Launch,
    pub(crate) code: Code,
    /// The file to leave behind if its setup crashes the process.
    pub(crate) crash_marker: Option<PathBuf>,
    pub(crate) is_embedder: bool,
}

/// Features that are set up and have been through every phase, to be committed or discarded.
#[derive(Default)]
#[must_use]
pub(crate) struct Batch {
    /// In setup order.
    pub(crate) started: Vec<Rc<Instance>>,
    pub(crate) failures: Vec<Failure>,
}

pub(crate) struct Starter {
    /// What the ports of each instance lead to.
    pub(crate) server: Rc<Server>,
    pub(crate) stopper: Rc<Stopper>,
    pub(crate) hooks: Rc<Hooks>,
    pub(crate) trees: Rc<Trees>,
    pub(crate) trace: Rc<Trace>,
    pub(crate) here: Location,
}

impl Starter {
    /// Sets up `features`, which are in setup order, and takes them through the phases.
    pub(crate) fn set_up(&self, mut features: Vec<Prepared>) -> Batch {
        let mut batch = Batch::default();
        for (tier, phases) in
            [(Tier::Service, &phases::EARLY_PHASES[..]), (Tier::Feature, &phases::LATE_PHASES)]
        {
            for feature in features.extract_if(.., |own| own.launch.file.manifest.tier == tier) {
                self.set_up_one(feature, &mut batch);
            }
            if tier == Tier::Feature {
                self.check_relations(&mut batch);
            }
            phases.iter().for_each(|&(phase, mode)| self.fire(phase, mode, &mut batch));
        }
        batch
    }

    /// Makes the features that have started part of the application, and starts their `run`s.
    pub(crate) fn commit(&self, started: &[Rc<Instance>]) {
        started.iter().for_each(|instance| instance.phase.set(Phase::Running));
        slots::tell_watchers(&self.server.registry, &self.server.invoker);
        for instance in started {
            let ran =
                self.trace.record(|| format!("run {}", instance.id()), || self.call_run(instance));
            if let Some(error) = ran.err().filter(|_| !instance.is_dead()) {
                self.server
                    .deferred
                    .borrow_mut()
                    .push(Deferred::RunFailed(Rc::downgrade(instance), error));
            }
        }
    }

    fn set_up_one(&self, feature: Prepared, batch: &mut Batch) {
        let Prepared { mut launch, code, crash_marker, is_embedder } = feature;
        let Server { registry, inbox, invoker, descriptors, .. } = &*self.server;
        let is_there = |id: &String| registry.instances.borrow().contains_key(id);
        let is_lacking =
            |edge: &Requirement| launch.dependencies.contains(&edge.id) && !is_there(&edge.id);
        if launch.file.manifest.required().any(is_lacking) {
            return;
        }
        launch.dependencies.retain(is_there);
        launch
            .neighbours
            .retain(|file| !self.here.has(&file.manifest) || is_there(&file.manifest.id));
        let state = launch.state.take();
        let instance = Rc::new(Instance::new(launch, &code, inbox, is_embedder));
        registry.instances.borrow_mut().insert(instance.id().to_owned(), instance.clone());
        batch.started.push(instance.clone());
        invoker.status.show_load(instance.id(), &instance.link.load);
        if let Some(process) = instance.process() {
            let sender = inbox.sender().clone();
            let wake = Box::new(move || sender.send(Message::ProcessActivity));
            process.attach(descriptors.of(instance.link.instance), wake);
        }
        let set_up =
            || crash::marking(crash_marker.as_deref(), || self.call_setup(&instance, &code, state));
        if let Err(error) = self.trace.record(|| format!("setup {}", instance.id()), set_up) {
            self.fail(&instance, error, batch);
        }
    }

    fn call_setup(
        &self,
        instance: &Rc<Instance>,
        code: &Code,
        state: Option<SavedState>,
    ) -> Result<(), Error> {
        let (id, schema, invoker) = (instance.id(), &code.schema, &self.server.invoker);
        let merged = self.trees.config_for(&instance.file.manifest, schema, &instance.settings)?;
        let config = merged.encode(schema)?;
        instance.config.replace(merged.value);
        let input =
            code.start(id, &self.here.address, &config, state.as_deref().map(|state| &**state))?;
        let ((main, threads), mut reply) = (port::open(&self.server, instance), Buffer::default());
        let status = invoker.enter(instance.label("setup"), || {
            reply.fill(MAX_PAYLOAD, |reply| (code.setup)(main, threads, &input, reply))
        });
        check(status, &reply).map_err(|error| {
            invoker.failure(id, error.with_message(format_args!("its setup failed: {error}")))
        })
    }

    fn call_run(&self, instance: &Rc<Instance>) -> Result<(), Error> {
        let Server { registry, invoker, scheduler, .. } = &*self.server;
        let Some(row) = registry.stage(instance, Stage::Run) else { return Ok(()) };
        match decode(&invoker.invoke_for(&row, &[], MAX_PAYLOAD)?)? {
            Outcome::Ready(_) => {}
            Outcome::Task(task) => scheduler.tasks.assign(task, tasks::Purpose::Run),
            Outcome::Future(row) => {
                scheduler.futures.assign(instance, row, futures::Purpose::Run)?
            }
        }
        Ok(())
    }

    fn check_relations(&self, batch: &mut Batch) {
        for instance in batch.started.clone() {
            let check = || relations::check_relations(&self.server.registry, &instance);
            if let Err(error) = instance.fault.take().map_or_else(check, Err) {
                self.fail(&instance, error, batch);
            }
        }
    }

    fn fire(&self, phase: &str, mode: Mode, batch: &mut Batch) {
        let mut failed = Vec::new();
        self.trees.is_computing.set(phase == phases::SETTINGS);
        self.hooks.fire_phase(phase, mode, &mut |instance, error| match mode {
            // Nothing is disposed while its siblings' threads may still be at work.
            Mode::Parallel => failed.push((instance.clone(), error)),
            _ => self.fail(instance, error, batch),
        });
        self.trees.is_computing.set(false);
        failed.into_iter().for_each(|(instance, error)| self.fail(&instance, error, batch));
    }

    /// Undoes `instance`, and before it all in this batch that require it.
    fn fail(&self, instance: &Rc<Instance>, error: Error, batch: &mut Batch) {
        if instance.is_retired() {
            return;
        }
        let id = instance.id().to_owned();
        let mut gone = HashSet::from([id.clone()]);
        let falls = |other: &mut Rc<Instance>| {
            let falls = other.id() == id
                || other.file.manifest.required().any(|edge| gone.contains(&edge.id));
            gone.extend(falls.then(|| other.id().to_owned()));
            falls
        };
        let fallen: Vec<_> = batch.started.extract_if(.., falls).collect();
        batch.failures.push(Failure { id, error, conflict: instance.conflict.take() });
        self.stopper.discard(&fallen);
    }
}
