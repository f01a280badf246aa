//! A feature's code, be it in a library, linked into the host, or in another process.

use std::rc::Rc;
use std::time::Duration;

use plugyard_abi::{Buffer, FeatureTable, Port, SharedPort, Sink, Status, guard};
use plugyard_api::internal::{Exporter, setup_with};
use plugyard_api::{Error, Feature, Setup};
use plugyard_protocol::messages::Description;
use plugyard_protocol::{MAX_PAYLOAD, answer, check, decode};

use super::{Reply, diagnostics};
use crate::catalog::PluginFile;
use crate::config::{Ask, Schema};
use crate::json;
use crate::load::activity::{self, Label};
use crate::load::{LoadError, Loader, Pin};

type SetUp = dyn Fn(Port, SharedPort, &[u8], &mut Sink<'_>) -> Status;

/// Another process, in which a feature's code runs.
pub(crate) trait Process {
    fn id(&self) -> u32;
    /// How it ended, as in "was ended by SIGSEGV", if it has.
    fn ending(&self) -> Option<&str>;
    /// How long it may keep the main thread waiting.
    fn patience(&self) -> Duration;
    /// Ends it, for having done so for longer.
    fn give_up(&self);
    /// Whether it is still at the call that has just timed out.
    fn owes_answer(&self) -> bool;
    /// Has the answer that it owes go to `caller`. `wake` is called when it is to be resumed.
    fn answer_later(&self, caller: Reply, wake: Box<dyn Fn() + Send + Sync>);
    /// Whether such a caller is waiting.
    fn has_caller(&self) -> bool;
    /// Takes in what it has said since the host stopped waiting for it.
    fn resume(self: Rc<Self>);
}

#[derive(Clone)]
pub(crate) struct Code {
    pub(crate) setup: Rc<SetUp>,
    pub(crate) ask: Rc<Ask>,
    pub(crate) schema: Rc<Schema>,
    /// A linked feature has no library to keep.
    pub(crate) pin: Option<Pin>,
    pub(crate) process: Option<Rc<dyn Process>>,
}

impl Code {
    pub(crate) fn load(loader: &mut Loader, file: &Rc<PluginFile>) -> Result<Self, LoadError> {
        let library = loader.load(file)?;
        let (table, pin) = (library.table, library.pin.clone());
        table.attach(diagnostics::port_for(&file.manifest.id));
        let refusal = |error| LoadError::Refused(format!("it cannot describe its config: {error}"));
        let id = file.manifest.id.clone();
        let ask = move |query: &[u8], reply: &mut Sink<'_>| {
            let _activity = activity::enter(Label::new(&id, "reading its settings"));
            library.queries().map_or(Status::NOT_FOUND, |queries| queries.ask(query, reply))
        };
        let setup = move |main, threads, input: &[u8], reply: &mut Sink<'_>| {
            table.setup(main, threads, input, reply)
        };
        let schema = describe(&table).map_err(refusal)?;
        Ok(Self { pin: Some(pin), ..Self::new(Rc::new(setup), Rc::new(ask), schema) })
    }

    /// A library that is loaded in `process`, and reached through `setup` and `ask`.
    pub(crate) fn in_process(
        process: Rc<dyn Process>,
        schema: Schema,
        setup: impl Fn(Port, SharedPort, &[u8], &mut Sink<'_>) -> Status + 'static,
        ask: impl Fn(&[u8], &mut Sink<'_>) -> Status + 'static,
    ) -> Self {
        let code = Self::new(Rc::new(setup), Rc::new(ask), schema);
        Self { pin: Some(Pin::default()), process: Some(process), ..code }
    }

    fn new(setup: Rc<SetUp>, ask: Rc<Ask>, mut schema: Schema) -> Self {
        schema.library = Some(Rc::downgrade(&ask));
        Self { setup, ask, schema: Rc::new(schema), pin: None, process: None }
    }

    /// How its process ended, if it has one and that has.
    pub(crate) fn ending(&self) -> Option<&str> {
        self.process.as_ref()?.ending()
    }

    /// A linked feature, made by `construct`.
    pub(crate) fn linked<F: Feature>(
        construct: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
    ) -> Result<Self, Error> {
        let setup: Rc<SetUp> = Rc::new(move |main, threads, input, reply| {
            guard(reply, |reply| answer(reply, |_| setup_with(&construct, main, threads, input)))
        });
        let (table, queries) = Exporter::<F>::TABLES;
        let ask = move |query: &[u8], reply: &mut Sink<'_>| queries.ask(query, reply);
        Ok(Self::new(setup, Rc::new(ask), describe(&table)?))
    }
}

fn describe(table: &FeatureTable) -> Result<Schema, Error> {
    let mut reply = Buffer::default();
    check(reply.fill(MAX_PAYLOAD, |reply| table.describe(reply)), &reply)?;
    let Description { config, defaults, takes_layers } = decode(&reply)?;
    let mut schema = Schema::new(config, json::setting_from_payload(defaults.0)?);
    schema.takes_layers = takes_layers;
    Ok(schema)
}
