//! The table through which the host starts a feature.

use abi_stable::StableAbi;

use crate::{Buffer, Bytes, Port, SharedPort, Sink, Status, guard};

/// What stands behind a [`FeatureTable`]. Each function answers the method of the same name.
pub trait Export {
    /// See [`FeatureTable::attach`].
    fn attach(diagnostics: &'static SharedPort);

    /// See [`FeatureTable::describe`].
    fn describe(reply: &mut Sink<'_>) -> Status;

    /// See [`FeatureTable::setup`].
    fn setup(main: Port, threads: SharedPort, input: &[u8], reply: &mut Sink<'_>) -> Status;
}

/// The one table that every plugin has. All of it is called on the host's main thread.
#[repr(C)]
#[derive(Clone, Copy, Debug, StableAbi)]
pub struct FeatureTable {
    attach: extern "C" fn(diagnostics: &'static SharedPort),
    describe: extern "C" fn(reply: &mut Sink<'_>) -> Status,
    setup: extern "C" fn(
        main: Port,
        threads: SharedPort,
        input: Bytes<'_>,
        reply: &mut Sink<'_>,
    ) -> Status,
}

frozen!(FeatureTable, 24, attach @ 0, describe @ 8, setup @ 16);

impl FeatureTable {
    /// The name under which an [`Entry`](crate::Entry) hands this table out.
    pub const NAME: &str = "plugyard.feature/1";

    /// The table that `E` answers, behind the panic guard.
    pub const fn of<E: Export>() -> Self {
        extern "C" fn attach<E: Export>(diagnostics: &'static SharedPort) {
            // Without diagnostics the plugin still works, so a failure has nobody to tell.
            let _ = Buffer::default().fill(0, |reply| {
                guard(reply, |_| {
                    E::attach(diagnostics);
                    Status::OK
                })
            });
        }
        extern "C" fn describe<E: Export>(reply: &mut Sink<'_>) -> Status {
            guard(reply, E::describe)
        }
        extern "C" fn setup<E: Export>(
            main: Port,
            threads: SharedPort,
            input: Bytes<'_>,
            reply: &mut Sink<'_>,
        ) -> Status {
            guard(reply, |reply| E::setup(main, threads, input.get(), reply))
        }

        Self { attach: attach::<E>, describe: describe::<E>, setup: setup::<E> }
    }

    /// Gives a library the port for its log records and panic reports, which lives for as long as
    /// the library is mapped. Called once and first; never for a feature linked into the host.
    pub fn attach(&self, diagnostics: &'static SharedPort) {
        (self.attach)(diagnostics);
    }

    /// Asks what the feature needs before it can be set up.
    pub fn describe(&self, reply: &mut Sink<'_>) -> Status {
        (self.describe)(reply)
    }

    /// Sets up one instance, which registers the rest of its life cycle through `main`.
    pub fn setup(
        &self,
        main: Port,
        threads: SharedPort,
        input: &[u8],
        reply: &mut Sink<'_>,
    ) -> Status {
        (self.setup)(main, threads, input.into(), reply)
    }
}
