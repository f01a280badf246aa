//! What can be wrong with settings.

use std::io;
use std::path::Path;

use plugyard_common::problem::{as_path, as_text};
use plugyard_common::text::Suggestion;
use plugyard_common::{AsProblem, ErrorKind};
use serde::Serialize;

use super::sources::SUFFIX;

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
pub(super) enum ConfigError<'a> {
    #[error("{} cannot be read: {error}", file.display())]
    UnreadableConfig {
        #[serde(serialize_with = "as_path")]
        file: &'a Path,
        #[serde(serialize_with = "as_text")]
        error: io::Error,
    },
    #[error("{} is larger than the limit of {} MiB", file.display(), limit >> 20)]
    ConfigTooLarge {
        #[serde(serialize_with = "as_path")]
        file: &'a Path,
        limit: u64,
    },
    #[error("{}:{line}: {error}\n{advice}", file.display())]
    ConfigSyntax {
        #[serde(serialize_with = "as_path")]
        file: &'a Path,
        line: usize,
        error: &'a str,
        #[serde(skip)]
        advice: &'a str,
    },
    #[error("there is no preset `{preset}`: no {preset}{SUFFIX}{suggestion}")]
    UnknownPreset { preset: &'a str, suggestion: Suggestion },
    #[error("{origin}: there is no feature `{feature}`{suggestion}")]
    UnknownFeature { origin: String, feature: &'a str, suggestion: Suggestion },
    #[error("{origin}: `{key}`: {error}")]
    InvalidSetting { origin: String, key: &'a str, error: &'a str },
}

impl AsProblem for ConfigError<'_> {
    fn error_kind(&self) -> ErrorKind {
        match self {
            Self::ConfigTooLarge { .. } => ErrorKind::TooLarge,
            Self::UnknownPreset { .. } | Self::UnknownFeature { .. } => ErrorKind::NotFound,
            _ => ErrorKind::Failed,
        }
    }
}
