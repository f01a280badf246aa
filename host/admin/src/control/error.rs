//! Why a host cannot be reached, or cannot listen.

use std::collections::BTreeMap;

use plugyard_common::text::list;
use plugyard_common::{AsProblem, ErrorKind};
use serde::Serialize;

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
pub(super) enum ControlError {
    #[error("no host is running\nhelp: start one with `plugyard run DIR` or `plugyard start`")]
    NoHost,
    #[error("no host is running {folder}\nhelp: there are hosts for {}", list(others))]
    NoHostForFolder { folder: String, others: Vec<String> },
    #[error(
        "several hosts are running: {}\n\
         help: choose one with `--control SOCKET`, or with `--dir DIR` if their folders differ",
        list(hosts.iter().map(|(socket, folder)| format!("{folder} on {socket}")))
    )]
    SeveralHosts { hosts: BTreeMap<String, String> },
    #[error("no host answers on {socket}: {error}")]
    HostUnreachable { socket: String, error: String },
    #[error("another host is listening on {socket}")]
    SocketInUse { socket: String },
    #[error(
        "another `plugyard start` is already running {folder}, as process {process}\n\
         help: use that one, or stop it first"
    )]
    AlreadyStarted { folder: String, process: String },
}

impl AsProblem for ControlError {
    fn error_kind(&self) -> ErrorKind {
        match self {
            Self::NoHost | Self::NoHostForFolder { .. } | Self::SeveralHosts { .. } => {
                ErrorKind::NotFound
            }
            Self::HostUnreachable { .. } => ErrorKind::Unavailable,
            Self::SocketInUse { .. } | Self::AlreadyStarted { .. } => ErrorKind::Failed,
        }
    }
}
