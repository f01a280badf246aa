//! Stands in for `reactor.rs` without the Cargo feature `tokio`. There is never a runtime to enter.

use crate::Error;

pub(crate) enum Reactor {}

impl Reactor {
    pub(crate) fn enter(&self) {}
}

#[derive(Default)]
pub(crate) struct LazyReactor(());

impl LazyReactor {
    pub(crate) fn get(&self) -> Option<Reactor> {
        None
    }

    pub(crate) fn start(&self, _id: &str) -> Result<Option<Reactor>, Error> {
        Ok(None)
    }

    pub(crate) fn stop(&self) {}
}
