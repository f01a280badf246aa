//! What plugins share. None of them ever depends on another's crate.

use plugyard_api::prelude::*;

/// Events that any plugin may listen to.
#[events]
pub trait GreeterEvents {
    /// Somebody has been greeted.
    fn on_greeted(&mut self, cx: &Cx, name: &str) {}
}

/// A service, for plugins that require its provider.
#[service]
pub trait Greetings {
    /// How many greetings there have been.
    fn count(&self) -> u64;
}
