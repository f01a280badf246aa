//! The phases of boot: hooks that the host fires, in the order listed here.
//!
//! Services are set up before [`START`], and features after [`SETTINGS`]. After [`FINISH`] comes
//! every [`run`](crate::Feature::run). A plugin that arrives later, or is reloaded, goes through its
//! own handlers in the same order. If a handler fails, its plugin and that plugin's dependents do.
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
    /// Boot is all but over.
    FINISH,
}
