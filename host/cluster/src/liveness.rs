//! Ends a forked environment that hangs, so that it is started again.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use plugyard_common::ErrorKind;
use plugyard_common::process::Exit;

use crate::command::{Command, send_command};
use crate::link::Node;
use crate::supervisor::Child;

/// A busy machine may keep a healthy process waiting for a while, however short `watchdog` is.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);

/// Polls the child until `running` disconnects. Its own watchdog names a feature after `watchdog`, and the
/// child is killed if that, or its silence, goes on for as long again.
pub(crate) fn watch(
    node: &Node,
    address: &str,
    child: &Child,
    watchdog: Duration,
    running: &Receiver<()>,
) {
    let (timeout, mut first_seen) = (watchdog.max(MIN_TIMEOUT), None::<Instant>);
    while running.recv_timeout(timeout / 4) == Err(RecvTimeoutError::Timeout) {
        let trouble = match send_command(node, address, &Command::WhoIsStuck, timeout) {
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                Some("it did not answer".to_owned())
            }
            stuck => stuck.ok().flatten(),
        };
        let Some(trouble) = trouble else {
            first_seen = None;
            continue;
        };
        if first_seen.get_or_insert_with(Instant::now).elapsed() >= timeout {
            child.kill(Some(Exit::Hung(trouble)));
            return;
        }
    }
}
