//! What can be wrong with a file, with loading it, and with unloading it.

use std::env::consts::{ARCH, DLL_SUFFIX};
use std::io;
use std::path::PathBuf;

use plugyard_abi::{ENTRY_SYMBOL, FeatureTable, TableError, VERSION};
use plugyard_common::catalog::LoadError;
use plugyard_common::problem::{as_path, as_text};
use plugyard_common::text::list;
use plugyard_common::{AsProblem, ErrorKind};
use serde::Serialize;

/// Why a file or a folder cannot be used.
#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum FileError {
    #[error("the folder {folder} cannot be read: {error}")]
    UnreadableFolder {
        #[serde(serialize_with = "as_path")]
        folder: PathBuf,
        #[serde(serialize_with = "as_text")]
        error: io::Error,
    },
    #[error("it cannot be read: {error}")]
    Unreadable { error: String },
    #[error("it is a broken link: {error}")]
    BrokenLink { error: String },
    #[error("it is empty\nhelp: copy the library again")]
    EmptyFile,
    #[error("it is cut short or damaged\nhelp: copy the library again")]
    Truncated,
    #[error(
        "it is not a shared library for {system}\nhelp: copy the `{DLL_SUFFIX}` that Cargo builds for a `cdylib`"
    )]
    NotALibrary { system: &'static str },
    #[error("it is built for another architecture\nhelp: build it for {ARCH}")]
    OtherArchitecture,
    #[error("it is built for {system}, and this is {host}\nhelp: build it for {host}")]
    OtherSystem { system: &'static str, host: &'static str },
    #[error(
        "it has no manifest\nhelp: a plugin is a `cdylib` with `#[plugin]` on its `impl Feature`"
    )]
    NoManifest,
    #[error("its manifest takes {size} bytes, and the limit is {limit}")]
    ManifestTooLarge { size: u64, limit: u64 },
    #[error("{error}")]
    InvalidManifest { error: String },
    #[error("its modules take {size} bytes, and the limit is {limit}")]
    ModulesTooLarge { size: u64, limit: u64 },
    #[error("its modules are invalid: {error}")]
    InvalidModules { error: String },
    #[error("it lacks its module for `{environment}`")]
    MissingModule { environment: String },
    #[error("it has not built yet")]
    NotBuilt,
}

impl AsProblem for FileError {
    fn error_kind(&self) -> ErrorKind {
        match self {
            Self::UnreadableFolder { .. } => ErrorKind::NotFound,
            _ => ErrorKind::Failed,
        }
    }
}

impl From<&io::Error> for FileError {
    fn from(error: &io::Error) -> Self {
        Self::Unreadable { error: error.to_string() }
    }
}

/// Why a plugin cannot be loaded.
#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
#[allow(dead_code, reason = "no platform has a use for every variant")]
pub(crate) enum Refusal {
    #[error(
        "{limit} retired libraries are still mapped, which is the limit\n\
         help: `plugyard status` says why; fix that, or restart the host"
    )]
    TooManyMapped { limit: usize },
    #[error(
        "the process has too few keys for thread-local storage left to load another library\n\
         help: restart the host"
    )]
    OutOfKeys,
    #[error(
        "there is no place for its private copy: {}\n\
         help: name a folder with `--copies DIR`, or with `copies` in plugyard.toml",
        list(tried)
    )]
    NoPlaceForCopy { tried: Vec<String> },
    #[error("it is damaged: {error}\nhelp: copy the library again")]
    Damaged { error: String },
    #[error(
        "it links Rust's standard library dynamically, so it could not be unloaded safely\n\
         help: build it without `-C prefer-dynamic`"
    )]
    DynamicStd,
    #[error(
        "it has a manifest, but does not export the static `{ENTRY_SYMBOL}`\n\
         help: build it with `#[plugin]` from plugyard-api"
    )]
    NoEntry,
    #[error("it cannot be loaded: {error}\nhelp: {help}")]
    LinkFailed {
        error: String,
        #[serde(skip)]
        help: String,
    },
    #[error("{difference}\nhelp: build it with an unaltered plugyard-api")]
    AbiMismatch { difference: String },
}

impl AsProblem for Refusal {}

impl From<Refusal> for LoadError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal.to_problem())
    }
}

impl From<TableError> for Refusal {
    fn from(error: TableError) -> Self {
        let difference = match error {
            TableError::Version(found) => {
                format!("its boundary has version {found}, and this host's has {VERSION}")
            }
            TableError::Absent => format!("it has no table `{}`", FeatureTable::NAME),
            TableError::Undescribed => "its boundary table has no layout to check".to_owned(),
            TableError::Layout(name) => {
                format!("its boundary table differs from the host's at `{name}`")
            }
        };
        Self::AbiMismatch { difference }
    }
}

/// Why a library that no feature uses cannot be unmapped.
#[derive(Clone, Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
#[allow(dead_code, reason = "no platform has a use for every variant")]
pub(crate) enum Obstacle {
    #[error("a task of it has not returned")]
    TaskRunning,
    #[error("{}", match count {
        1 => "a thread that it started is still running".to_owned(),
        _ => format!("{count} threads that it started are still running"),
    })]
    ThreadsRunning { count: usize },
    #[error("it installed a signal handler")]
    SignalHandler,
    #[error("it links {library}, which may still call it")]
    NativeLibrary { library: String },
    #[error("it imports `{symbol}`, which may still call it")]
    UnknownImport { symbol: String },
    #[error("it has called `{function}`, which may have kept a pointer to it")]
    PointerKept { function: String },
    #[error("the dynamic linker keeps it, as for C++ statics")]
    KeptByLinker,
    #[error("on this system a library stays mapped until the host exits")]
    NeverUnmapped,
}

impl AsProblem for Obstacle {}
