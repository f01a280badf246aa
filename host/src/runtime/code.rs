//! A feature's code, be it in a library or linked into the host.

use std::rc::Rc;

use plugyard_abi::{Buffer, FeatureTable, Port, SharedPort, Sink, Status, guard};
use plugyard_api::internal::protocol::Description;
use plugyard_api::internal::{Exporter, MAX_PAYLOAD, answer, check, decode, setup_with};
use plugyard_api::{Error, Feature, Setup};

use super::diagnostics;
use crate::config::Schema;
use crate::json;
use crate::load::{Library, Pin};

type SetUp = dyn Fn(Port, SharedPort, &[u8], &mut Sink<'_>) -> Status;

#[derive(Clone)]
pub(crate) struct Code {
    pub(super) setup: Rc<SetUp>,
    pub(crate) schema: Rc<Schema>,
    /// A linked feature has no library to keep.
    pub(crate) pin: Option<Pin>,
}

impl Code {
    pub(crate) fn of_library(Library { table, pin }: Library, id: &str) -> Result<Self, Error> {
        table.attach(diagnostics::port_for(id));
        Ok(Self {
            setup: Rc::new(move |main, threads, input, reply| {
                table.setup(main, threads, input, reply)
            }),
            schema: describe(&table)?,
            pin: Some(pin),
        })
    }

    /// A linked feature, made by `construct`.
    pub(crate) fn linked<F: Feature>(
        construct: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
    ) -> Result<Self, Error> {
        let setup: Rc<SetUp> = Rc::new(move |main, threads, input, reply| {
            guard(reply, |reply| answer(reply, |_| setup_with(&construct, main, threads, input)))
        });
        Ok(Self { setup, schema: describe(&FeatureTable::of::<Exporter<F>>())?, pin: None })
    }
}

fn describe(table: &FeatureTable) -> Result<Rc<Schema>, Error> {
    let mut reply = Buffer::default();
    check(reply.fill(MAX_PAYLOAD, |reply| table.describe(reply)), &reply)?;
    let Description { config, defaults } = decode(&reply)?;
    Ok(Rc::new(Schema { shape: config, defaults: json::from_payload(defaults.0)? }))
}
