//! Flushes what a library's own `std` has buffered for standard output.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use plugyard_abi::{Buffer, QueryTable};
use plugyard_protocol::encode;
use plugyard_protocol::messages::Query;

/// How long to wait for a library in which some thread has locked standard output.
const TIMEOUT: Duration = Duration::from_millis(100);

/// Flushes the library on a thread, since safe code can keep the lock for good. That thread first
/// calls `begin`, and is returned if it has not ended in time.
pub(super) fn flush(
    queries: QueryTable,
    begin: impl FnOnce() + Send + 'static,
) -> std::io::Result<Option<JoinHandle<()>>> {
    let (is_flushing, done) = crossbeam_channel::bounded::<()>(0);
    let thread = thread::Builder::new().name("flush".to_owned()).spawn(move || {
        begin();
        // A program that exits has nobody to tell of a failure either.
        if let Ok(query) = encode(&Query::FlushOutput) {
            let _ = Buffer::default().fill(0, |reply| queries.ask(&query, reply));
        }
        drop(is_flushing);
    })?;
    if done.recv_timeout(TIMEOUT).is_err_and(|error| error.is_timeout()) {
        return Ok(Some(thread));
    }
    drop(thread.join());
    Ok(None)
}
