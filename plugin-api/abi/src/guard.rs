//! The one guard that every call across the boundary passes, on the callee's side.

use std::any::Any;
use std::cell::Cell;
use std::mem;
use std::panic::{self, AssertUnwindSafe, Location};

use crate::{Sink, Status};

thread_local! {
    static PANIC_LOCATION: Cell<Option<String>> = const { Cell::new(None) };
}

/// Runs `call`, and turns a panic into [`Status::PANICKED`] with a message in `reply`.
#[inline(always)]
pub fn guard(reply: &mut Sink<'_>, call: impl FnOnce(&mut Sink<'_>) -> Status) -> Status {
    match panic::catch_unwind(AssertUnwindSafe(|| call(reply))) {
        Ok(status) => status,
        Err(payload) => panicked(payload, reply),
    }
}

#[cold]
fn panicked(payload: Box<dyn Any + Send>, reply: &mut Sink<'_>) -> Status {
    reply.fail(&describe(payload));
    Status::PANICKED
}

/// For a panic hook: tells the guard where the panic that it is about to catch began.
pub fn note_panic_location(location: &Location<'_>) {
    // A thread that is already exiting has no guard left to tell.
    let _ = PANIC_LOCATION.try_with(|slot| slot.set(Some(location.to_string())));
}

/// Drops a value whose `Drop` may panic. The panic hook has reported it by the time this returns.
pub(crate) fn drop_guarded<T>(value: T) {
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(|| drop(value))) {
        describe(payload);
    }
}

#[cold]
fn describe(payload: Box<dyn Any + Send>) -> String {
    let location = PANIC_LOCATION.try_with(Cell::take).ok().flatten();
    let place = location.map(|location| format!(" at {location}")).unwrap_or_default();
    let text = payload.downcast_ref::<&str>().copied();
    match text.or_else(|| payload.downcast_ref::<String>().map(String::as_str)) {
        Some(text) => format!("panicked{place}: {text}"),
        None => {
            // An unknown payload may panic again when dropped, outside any guard.
            mem::forget(payload);
            format!("panicked{place}")
        }
    }
}
