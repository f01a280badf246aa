//! All that the `plugyard` command can do, as a library. It needs the Cargo feature `cli`.
//!
//! Use this to make your own variant of the command. Most programs want a [`Host`](crate::Host) instead.
//!
//! ```no_run
//! use plugyard::app::{Application, Options, Quiet};
//!
//! let mut options = Options::default();
//! options.selection.preset = Some("production".to_owned());
//! Application::open("plugins".as_ref(), options, &Quiet)?.run()?;
//! # Ok::<(), plugyard::Error>(())
//! ```
//!
//! | Command | Here |
//! |---|---|
//! | `run`, `start`, `config` | [`Application`], which runs on the calling thread |
//! | `check`, `graph`, `inspect` | [`Plan`], [`inspect`] |
//! | `build` | [`bundle()`] |
//! | `compat` | [`compare`], [`check_fit`] |
//! | `new`, `sdk` | [`create_crate`], [`install_sdk`] |
//! | `status`, `call`, `reload` and the like | [`connect`], [`Method`] |
//!
//! Each fails with an [`Error`](crate::Error), from which [`Problem`](crate::Problem) gets the kind and the facts that `--json` prints.

mod application;
mod bundle;
mod compat;
mod console;
mod control;
mod host_file;
mod json_log;
mod options;
mod plan;
mod rebuild;
mod setup;
mod systemd;

pub use application::{Application, serve_if_child};
pub use bundle::{Bundled, bundle};
pub use compat::{check_fit, compare};
pub use console::{Console, Quiet};
pub use control::connect;
pub use options::{Dashboard, LogFormat, Options, Selection, TraceDetail};
pub use plan::{Plan, PlannedFeature, inspect};
pub use plugyard_admin::Client;
pub use plugyard_cluster::{FeatureSelection, Method};
pub use plugyard_planner::compat::{Area, Comparison, Finding, Fit, Verdict};
pub use plugyard_planner::config::EffectiveSetting;
pub use plugyard_planner::resolve::EnvironmentPlan;
pub use plugyard_project::{CrateKind, create_crate, install_sdk};
pub use plugyard_protocol::manifest::{
    BrowserKind, ContextOf, Contracts, Environment, Manifest, PanicStrategy, Requirement, Tier,
};
pub use plugyard_runtime::logging::{LogFilter, LogRecord};
pub use plugyard_runtime::{Member, Parameter, TraceEntry};

// The command needs these to check its arguments and to print. They are not promised to other programs.
#[doc(hidden)]
pub use {
    json_log::log_failure,
    plugyard_planner::config::split as split_key,
    plugyard_protocol::manifest::{MAIN, is_valid_id},
};
