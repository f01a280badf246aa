//! A feature's code, which may be in a library, linked into the host, or in another process.

use std::rc::Rc;

use plugyard_abi::{Buffer, FeatureTable, Port, QueryTable, SharedPort, Sink, Status};
use plugyard_common::catalog::{LoadError, PluginFile};
use plugyard_common::process::Exit;
use plugyard_common::{Error, json};
use plugyard_loader::activity::{self, Label};
use plugyard_loader::{LibraryGuard, Loader};
use plugyard_planner::config::{Ask, Schema};
use plugyard_protocol::messages::{Description, REVISION, Start};
use plugyard_protocol::{Encoder, MAX_PAYLOAD, MAX_STATE, Raw, check, decode, without_runs};

use crate::diagnostics;
use crate::process::Process;

type SetUp = dyn Fn(Port, SharedPort, &[u8], &mut Sink<'_>) -> Status;

/// The functions of one build. Any number of instances can be set up from it, one after another.
#[derive(Clone)]
pub struct Code {
    /// Sets up an instance.
    pub setup: Rc<SetUp>,
    /// Puts a query to the library.
    pub ask: Rc<Ask>,
    /// Describes its config.
    pub schema: Rc<Schema>,
    /// A linked feature has no library to keep.
    pub(crate) guard: Option<LibraryGuard>,
    pub(crate) process: Option<Rc<dyn Process>>,
}

impl Code {
    /// Loads `file` into this process.
    pub fn load(loader: &mut Loader, file: &Rc<PluginFile>) -> Result<Self, LoadError> {
        let library = loader.load(file)?;
        let (table, guard, id) = (library.table, library.guard.clone(), file.id().to_owned());
        table.attach(diagnostics::port_for(&id));
        let ask = move |query: &[u8], reply: &mut Sink<'_>| {
            let _activity = activity::enter(Label::new(&id, "reading its settings"));
            library.queries().map_or(Status::NOT_FOUND, |queries| queries.ask(query, reply))
        };
        let setup = move |main, threads, input: &[u8], reply: &mut Sink<'_>| {
            table.setup(main, threads, input, reply)
        };
        let schema = describe(&table).map_err(|error| {
            let error = error.with_message(format_args!("it cannot describe its config: {error}"));
            LoadError::Refused((&error).into())
        })?;
        Ok(Self { guard: Some(guard), ..Self::new(Rc::new(setup), Rc::new(ask), schema) })
    }

    /// A feature that is linked into the host, with `setup` in place of the one in its table.
    pub fn linked(
        (table, queries): (FeatureTable, QueryTable),
        setup: impl Fn(Port, SharedPort, &[u8], &mut Sink<'_>) -> Status + 'static,
    ) -> Result<Self, Error> {
        let ask = move |query: &[u8], reply: &mut Sink<'_>| queries.ask(query, reply);
        Ok(Self::new(Rc::new(setup), Rc::new(ask), describe(&table)?))
    }

    /// A library that is loaded in `process`, and reached through `setup` and `ask`.
    pub fn in_process(
        process: Rc<dyn Process>,
        schema: Schema,
        setup: impl Fn(Port, SharedPort, &[u8], &mut Sink<'_>) -> Status + 'static,
        ask: impl Fn(&[u8], &mut Sink<'_>) -> Status + 'static,
    ) -> Self {
        let code = Self::new(Rc::new(setup), Rc::new(ask), schema);
        Self { guard: Some(LibraryGuard::default()), process: Some(process), ..code }
    }

    pub(crate) fn new(setup: Rc<SetUp>, ask: Rc<Ask>, mut schema: Schema) -> Self {
        schema.library = Some(Rc::downgrade(&ask));
        Self { setup, ask, schema: Rc::new(schema), guard: None, process: None }
    }

    /// The input of a setup. `config` is as its schema asks for it.
    pub(crate) fn start(
        &self,
        id: &str,
        environment: &str,
        config: &[u8],
        state: Option<&[u8]>,
    ) -> Result<Buffer, Error> {
        let (takes_layers, mut input) = (self.schema.takes_layers, Buffer::default());
        let expanded = state.filter(|_| self.schema.revision == 0).and_then(without_runs);
        let start = Start {
            id,
            environment,
            config: Raw(if takes_layers { &[] } else { config }),
            layers: takes_layers.then_some(Raw(config)),
            state: expanded.as_deref().or(state).map(Raw),
            revision: REVISION,
        };
        input.fill(MAX_STATE + 2 * MAX_PAYLOAD, |sink| Encoder::new(sink).put(&start))?;
        Ok(input)
    }

    /// How its process ended, if it has one and that has.
    pub(crate) fn exit(&self) -> Option<&Exit> {
        self.process.as_ref()?.exit()
    }
}

fn describe(table: &FeatureTable) -> Result<Schema, Error> {
    let mut reply = Buffer::default();
    check(reply.fill(MAX_PAYLOAD, |reply| table.describe(reply)), &reply)?;
    let Description { config, defaults, takes_layers, revision } = decode(&reply)?;
    let mut schema = Schema::new(config, json::setting_from_payload(defaults.0)?);
    (schema.takes_layers, schema.revision) = (takes_layers, revision);
    Ok(schema)
}
