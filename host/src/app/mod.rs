//! All that the `plugyard` command can do, as a library. It needs the feature `cli`.
//!
//! ```no_run
//! use plugyard::app::{Application, Options, Quiet};
//!
//! let mut options = Options::default();
//! options.selection.preset = Some("production".to_owned());
//! Application::open("plugins".as_ref(), options, &Quiet)?.run()?;
//! # Ok::<(), plugyard::Error>(())
//! ```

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

pub use application::{Application, serve_child};
pub use bundle::{Bundled, bundle};
pub use compat::{compare, fit};
pub use console::{Console, Quiet};
pub use control::connect;
pub use json_log::log_failure;
pub use options::{Dashboard, LogFormat, Options, Selection, TraceDetail};
pub use plan::{Plan, PlannedFeature, inspect};
pub use plugyard_admin::Client;
pub use plugyard_cluster::{FeatureSelection, Method};
pub use plugyard_planner::compat::{Area, Comparison, Finding, Fit, Verdict};
pub use plugyard_planner::config::{Leaf, split as split_key};
pub use plugyard_planner::resolve::EnvironmentPlan;
pub use plugyard_project::{CrateKind, create_crate, install_sdk};
pub use plugyard_protocol::manifest::{
    BrowserKind, MAIN, Manifest, PanicStrategy, Requirement, Tier, is_valid_id,
};
pub use plugyard_runtime::logging::{LogFilter, LogRecord};
pub use plugyard_runtime::{Member, Parameter, TraceEntry};
