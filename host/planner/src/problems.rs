//! Why a feature does not run, and why a request fails.

use std::time::Duration;

use plugyard_common::problem::{as_problem, as_seconds};
use plugyard_common::process::Exit;
use plugyard_common::status::Skipped;
use plugyard_common::text::Suggestion;
use plugyard_common::{AsProblem, Error, ErrorKind};
use serde::Serialize;

/// Why a build does not run, although its dependencies could.
#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
pub(crate) enum FeatureError<'a> {
    #[error("it is disabled\nhelp: start it again with `plugyard enable {feature}`")]
    Disabled { feature: &'a str },
    #[error("it is still being written")]
    BeingWritten,
    #[error(
        "this build crashed the host when it was last started\n\
         help: replace it, or try it again with `plugyard enable {feature}`"
    )]
    CrashedHost { feature: &'a str },
    #[error("{cause}")]
    StartFailed {
        #[serde(serialize_with = "as_problem")]
        cause: &'a Error,
    },
    #[error("{cause}")]
    Conflict {
        with: Option<&'a str>,
        #[serde(serialize_with = "as_problem")]
        cause: &'a Error,
    },
    #[error("{cause}")]
    RunFailed {
        #[serde(serialize_with = "as_problem")]
        cause: &'a Error,
    },
    #[error(
        "its process {exit}\nnote: it starts again in {delay:?}, without any state that is not on disk"
    )]
    Restarting {
        exit: &'a Exit,
        #[serde(serialize_with = "as_seconds")]
        delay: Duration,
    },
    #[error(
        "its process {exit}, after {restarts} restarts in a row\n\
         help: replace it, or try it again with `plugyard enable {feature}`"
    )]
    TooManyRestarts { feature: &'a str, exit: &'a Exit, restarts: u32 },
    #[error("{feature} keeps running as it was: {cause}")]
    SettingsRefused {
        feature: &'a str,
        #[serde(serialize_with = "as_problem")]
        cause: &'a Error,
    },
}

impl AsProblem for FeatureError<'_> {}

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
pub(crate) enum RequestError<'a> {
    #[error("there is no feature `{feature}`{suggestion}")]
    UnknownFeature { feature: &'a str, suggestion: Suggestion },
    #[error("{feature} does not run: {}", FeatureError::Disabled { feature })]
    Disabled { feature: &'a str },
    #[error("{feature} is not reloaded: {cause}")]
    NotReloaded {
        feature: &'a str,
        #[serde(serialize_with = "as_problem")]
        cause: &'a Error,
    },
    #[error("the file of {feature} is gone")]
    FileGone { feature: &'a str },
    #[error(
        "{feature} is not among the features that are to run\nhelp: start it with `plugyard enable {feature}`"
    )]
    NotWanted { feature: &'a str },
    #[error("the host is strict, and {skipped}")]
    Strict { skipped: &'a Skipped },
}

impl AsProblem for RequestError<'_> {
    fn error_kind(&self) -> ErrorKind {
        match self {
            Self::UnknownFeature { .. } => ErrorKind::NotFound,
            Self::NotReloaded { .. } | Self::Strict { .. } => ErrorKind::Failed,
            Self::Disabled { .. } | Self::FileGone { .. } | Self::NotWanted { .. } => {
                ErrorKind::Unavailable
            }
        }
    }
}
