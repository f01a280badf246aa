//! A feature's code, be it in a library, linked into the host, or in another process.

use std::rc::Rc;
use std::time::Duration;

use plugyard_abi::{Buffer, FeatureTable, Port, SharedPort, Sink, Status, guard};
use plugyard_api::internal::protocol::Description;
use plugyard_api::internal::{Exporter, MAX_PAYLOAD, answer, check, decode, setup_with};
use plugyard_api::{Error, Feature, Setup};

use super::diagnostics;
use crate::catalog::PluginFile;
use crate::config::Schema;
use crate::json;
use crate::load::{Library, LoadError, Loader, Pin};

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
}

#[derive(Clone)]
pub(crate) struct Code {
    pub(crate) setup: Rc<SetUp>,
    pub(crate) schema: Rc<Schema>,
    /// A linked feature has no library to keep.
    pub(crate) pin: Option<Pin>,
    pub(crate) process: Option<Rc<dyn Process>>,
}

impl Code {
    pub(crate) fn load(loader: &mut Loader, file: &Rc<PluginFile>) -> Result<Self, LoadError> {
        let Library { table, pin } = loader.load(file)?;
        table.attach(diagnostics::port_for(&file.manifest.id));
        let refusal = |error| LoadError::Refused(format!("it cannot describe its config: {error}"));
        Ok(Self {
            setup: Rc::new(move |main, threads, input, reply| {
                table.setup(main, threads, input, reply)
            }),
            schema: describe(&table).map_err(refusal)?,
            pin: Some(pin),
            process: None,
        })
    }

    /// A library that is loaded in `process`, and reached through `setup`.
    pub(crate) fn in_process(
        process: Rc<dyn Process>,
        schema: Schema,
        setup: impl Fn(Port, SharedPort, &[u8], &mut Sink<'_>) -> Status + 'static,
    ) -> Self {
        Self {
            setup: Rc::new(setup),
            schema: Rc::new(schema),
            pin: Some(Pin::default()),
            process: Some(process),
        }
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
        Ok(Self {
            setup,
            schema: describe(&FeatureTable::of::<Exporter<F>>())?,
            pin: None,
            process: None,
        })
    }
}

fn describe(table: &FeatureTable) -> Result<Rc<Schema>, Error> {
    let mut reply = Buffer::default();
    check(reply.fill(MAX_PAYLOAD, |reply| table.describe(reply)), &reply)?;
    let Description { config, defaults } = decode(&reply)?;
    Ok(Rc::new(Schema { shape: config, defaults: json::from_payload(defaults.0)? }))
}
