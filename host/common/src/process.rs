//! How a child process of the host has ended.

use std::time::Duration;

use serde::Serialize;

use crate::problem::as_seconds;

/// How a process ended. It displays as the end of a sentence that begins "its process".
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Exit {
    /// The system ended it, with the signal of this name.
    #[error("was ended by {0}")]
    Signal(&'static str),
    /// It exited by itself.
    #[error("exited with status {0}")]
    Status(i32),
    /// The system does not say.
    #[error("has ended")]
    Unknown,
    /// It kept the host waiting for this long.
    #[error("did not answer within {0:?}, and was killed")]
    NoAnswer(#[serde(serialize_with = "as_seconds")] Duration),
    /// More events waited for it than the limit allows.
    #[error("fell too far behind its events, and was killed")]
    TooFarBehind,
    /// It broke the protocol.
    #[error("sent a malformed message, and was killed: {0}")]
    Malformed(String),
    /// Its main thread was stuck.
    #[error("hung, and was killed: {0}")]
    Hung(String),
    /// It could not be started, or its connection failed.
    #[error("was dropped: {0}")]
    Dropped(String),
}
