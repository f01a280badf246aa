//! How the outcome of a call reaches its caller.

use crossbeam_channel::{Receiver, bounded};
use plugyard_abi::{Buffer, Status};
use plugyard_common::Error;
use plugyard_protocol::{MAX_STATE, answer};

/// Is called with the outcome of a call, on any thread.
pub type Reply = Box<dyn FnOnce(Status, &[u8]) + Send>;

/// Gives `error` to `reply` as a status and a message.
pub fn fail(error: Error, reply: impl FnOnce(Status, &[u8])) {
    let mut message = Buffer::default();
    let status = message.fill(MAX_STATE, |sink| answer(sink, |_| Err(error)));
    reply(status, &message);
}

/// A reply for a caller that waits, and where its outcome arrives.
pub(crate) fn reply_channel() -> (Reply, Receiver<(Status, Buffer)>) {
    let (sender, outcome) = bounded(1);
    (Box::new(move |status, output| drop(sender.send((status, output.into())))), outcome)
}
