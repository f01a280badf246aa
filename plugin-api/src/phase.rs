//! The phases of boot: hooks that the host fires, in the order listed here.
//!
//! The service tier is set up before [`START`], and the other features after [`SETTINGS`]. After [`FINISH`], the host
//! calls every [`run`](crate::Feature::run). A feature that arrives later, or is reloaded, goes through its own
//! handlers in the same order.
//!
//! ```
//! # use plugyard_api::prelude::*;
//! struct Cache;
//!
//! #[plugin]
//! impl Feature for Cache {
//!     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
//!         phase::FINISH.handle(cx, |_: &mut Self, _, ()| {
//!             log::info!("every feature has started");
//!             Ok(())
//!         })?;
//!         Ok(Self)
//!     }
//! }
//! # fn main() {}
//! ```
//!
//! Handlers run on the main thread. If one fails, its feature and that feature's dependents do not start.
//!
//! | Phase | Mode | Meant for |
//! |---|---|---|
//! | [`START`], [`SETTINGS`] | serie | services only |
//! | [`INIT_SERVICES`] | parallel | services |
//! | [`INIT_SERVICE`] | serie | services |
//! | [`INIT_FEATURES`] | parallel | features |
//! | [`INIT_FEATURE`] | serie | features |
//! | [`START_SERVICES`] | parallel | services |
//! | [`START_SERVICE`] | serie | services |
//! | [`START_FEATURES`] | parallel | features |
//! | [`START_FEATURE`] | serie | features |
//! | [`FINISH`] | serie | anyone |

use crate::Hook;

macro_rules! phases {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        $($(#[$doc])* pub const $name: Hook = Hook::new(stringify!($name));)*
    };
}

phases! {
    /// Every service is set up.
    START,
    /// Services compute [settings](crate::Caller::settings), which features see in their setup.
    SETTINGS,
    /// Every feature is set up. Services prepare, side by side.
    INIT_SERVICES,
    /// Services prepare, in turn.
    INIT_SERVICE,
    /// Features prepare, side by side.
    INIT_FEATURES,
    /// Features prepare, in turn.
    INIT_FEATURE,
    /// Services start, side by side.
    START_SERVICES,
    /// Services start, in turn.
    START_SERVICE,
    /// Features start, side by side.
    START_FEATURES,
    /// Features start, in turn.
    START_FEATURE,
    /// This is the last phase, just before every `run`.
    FINISH,
}
