//! Starts features. The first boot, a late arrival and a reload all come through here.

use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;

use plugyard_abi::Buffer;
use plugyard_api::Error;
use plugyard_protocol::messages::{Mode, Outcome, Stage, Start};
use plugyard_protocol::{Encoder, MAX_PAYLOAD, MAX_STATE, Raw, check, decode};

use super::instance::{Instance, Objection, Phase};
use super::tasks::Purpose;
use super::{Chore, Code, Runtime, hooks, port};
use crate::catalog::{PluginFile, Requirement, Tier};
use crate::config::Settings;
use crate::load::activity::Label;
use crate::load::crash;

/// Everything that one instance is started with.
#[derive(Clone)]
pub(crate) struct Launch {
    pub(crate) file: Rc<PluginFile>,
    pub(crate) code: Code,
    pub(crate) dependencies: Vec<String>,
    pub(crate) neighbours: Vec<Rc<PluginFile>>,
    pub(crate) settings: Rc<Settings>,
    pub(crate) state: Option<Rc<Buffer>>,
    /// The rank of the instance that it replaces.
    pub(crate) rank: Option<u64>,
    /// The file to leave behind if its setup crashes the process.
    pub(crate) crash_marker: Option<PathBuf>,
    pub(crate) is_embedder: bool,
}

impl Launch {
    pub(crate) fn new(file: Rc<PluginFile>, code: Code, settings: Rc<Settings>) -> Self {
        let (dependencies, neighbours) = Default::default();
        Self {
            file,
            code,
            dependencies,
            neighbours,
            settings,
            state: None,
            rank: None,
            crash_marker: None,
            is_embedder: false,
        }
    }
}

/// A feature that failed to start by its own fault. Its dependents are left out without one.
#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) id: String,
    pub(crate) error: Error,
    pub(crate) objection: Option<Objection>,
}

/// Features that are set up and have been through every phase, to be committed or aborted.
#[must_use]
pub(crate) struct Batch<'a> {
    runtime: &'a Runtime,
    /// In setup order.
    pub(crate) started: Vec<Rc<Instance>>,
    pub(crate) failures: Vec<Failure>,
}

impl Runtime {
    /// Starts `launches`, which are in setup order.
    pub(crate) fn start<'a>(
        &self,
        launches: impl IntoIterator<Item = &'a Launch> + Clone,
    ) -> Batch<'_> {
        let mut batch = Batch { runtime: self, started: Vec::new(), failures: Vec::new() };
        for (tier, phases) in
            [(Tier::Service, &hooks::EARLY_PHASES[..]), (Tier::Feature, &hooks::LATE_PHASES)]
        {
            for launch in
                launches.clone().into_iter().filter(|launch| launch.file.manifest.tier == tier)
            {
                batch.set_up(launch);
            }
            if tier == Tier::Feature {
                batch.check_relations();
            }
            for &(phase, mode) in phases {
                batch.fire(phase, mode);
            }
        }
        batch
    }

    fn instantiate(&self, launch: &Launch, dependencies: Vec<String>) -> Rc<Instance> {
        let (link, gate) = self.inbox.link(Label::new(&launch.file.manifest.id, "setup").feature);
        let is_present = |file: &&Rc<PluginFile>| {
            !self.here.has(&file.manifest) || self.instance(&file.manifest.id).is_some()
        };
        let instance = Rc::new(Instance {
            file: launch.file.clone(),
            dependencies,
            neighbours: launch.neighbours.iter().filter(is_present).cloned().collect(),
            rank: launch.rank.unwrap_or_else(|| self.next_rank.replace(self.next_rank.get() + 1)),
            settings: launch.settings.clone(),
            schema: launch.code.schema.clone(),
            config: <_>::default(),
            minds_optional: <_>::default(),
            objection: <_>::default(),
            is_embedder: launch.is_embedder,
            phase: Phase::Starting.into(),
            fault: <_>::default(),
            unlisted: <_>::default(),
            rows: <_>::default(),
            pin: launch.code.pin.clone().into(),
            process: launch.code.process.as_ref().map(Rc::downgrade),
            link,
            gate,
        });
        self.instances.borrow_mut().insert(instance.id().to_owned(), instance.clone());
        instance
    }

    fn call_setup(&self, instance: &Rc<Instance>, launch: &Launch) -> Result<(), Error> {
        let (id, schema) = (instance.id(), &launch.code.schema);
        let merged = self.config_for(&launch.file.manifest, schema, &launch.settings)?;
        let config = merged.encode(schema)?;
        instance.config.replace(merged.value);
        let start = Start {
            id,
            environment: &self.here.address,
            config: Raw(if schema.takes_layers { &[] } else { &config }),
            layers: schema.takes_layers.then_some(Raw(&config)),
            state: launch.state.as_deref().map(|state| Raw(state)),
        };
        let mut input = Buffer::default();
        input.fill(MAX_STATE + 2 * MAX_PAYLOAD, |sink| Encoder::new(sink).put(&start))?;

        let (main, threads) = port::open(self, instance);
        let mut reply = Buffer::default();
        let status = crash::marking(launch.crash_marker.as_deref(), || {
            self.enter(instance.label("setup"), || {
                reply.fill(MAX_PAYLOAD, |reply| (launch.code.setup)(main, threads, &input, reply))
            })
        });
        check(status, &reply)
            .map_err(|error| self.failure(id, &error, format!("its setup failed: {error}")))
    }

    fn call_run(&self, instance: &Rc<Instance>) -> Result<(), Error> {
        let Some(row) = instance.stage(Stage::Run) else { return Ok(()) };
        if let Outcome::Task(task) = decode(&self.invoke_for(&row, &[], MAX_PAYLOAD)?)? {
            self.assign(task, Purpose::Run);
        }
        Ok(())
    }
}

impl Batch<'_> {
    /// Makes the features that have started part of the application, and starts their `run`s.
    pub(crate) fn commit(&self) {
        let runtime = self.runtime;
        for instance in &self.started {
            instance.phase.set(Phase::Running);
        }
        runtime.tell_watchers();
        for instance in &self.started {
            if let Err(error) =
                runtime.traced(|| format!("run {}", instance.id()), || runtime.call_run(instance))
                && !instance.is_dead()
            {
                runtime.add_chore(Chore::RunFailed(Rc::downgrade(instance), error.to_string()));
            }
        }
    }

    pub(crate) fn abort(self) {
        self.runtime.discard(&self.started);
    }

    fn set_up(&mut self, launch: &Launch) {
        let (runtime, manifest) = (self.runtime, &launch.file.manifest);
        let is_there = |id: &String| runtime.instances.borrow().contains_key(id);
        if !manifest
            .required()
            .all(|Requirement { id, .. }| is_there(id) || !launch.dependencies.contains(id))
        {
            return;
        }
        let instance = runtime.instantiate(
            launch,
            launch.dependencies.iter().filter(|id| is_there(id)).cloned().collect(),
        );
        self.started.push(instance.clone());
        if let Err(error) = runtime
            .traced(|| format!("setup {}", manifest.id), || runtime.call_setup(&instance, launch))
        {
            self.fail(&instance, error);
        }
    }

    fn check_relations(&mut self) {
        for instance in self.started.clone() {
            if let Err(error) =
                instance.fault.take().map_or_else(|| self.runtime.check_relations(&instance), Err)
            {
                self.fail(&instance, error);
            }
        }
    }

    fn fire(&mut self, phase: &str, mode: Mode) {
        let runtime = self.runtime;
        let mut failed = Vec::new();
        runtime.trees.borrow_mut().is_computing = phase == hooks::SETTINGS;
        runtime.fire_phase(phase, mode, &mut |instance, error| match mode {
            // Nothing is disposed while its siblings' threads may still be at work.
            Mode::Parallel => failed.push((instance.clone(), error)),
            _ => self.fail(instance, error),
        });
        runtime.trees.borrow_mut().is_computing = false;
        for (instance, error) in failed {
            self.fail(&instance, error);
        }
    }

    /// Undoes `instance`, and before it all in this batch that require it.
    fn fail(&mut self, instance: &Rc<Instance>, error: Error) {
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
        let fallen: Vec<_> = self.started.extract_if(.., falls).collect();
        self.failures.push(Failure { id, error, objection: instance.objection.take() });
        self.runtime.discard(&fallen);
    }
}
