//! A function whose arguments and result are a few numbers, which cross in registers.

use std::cell::Cell;
use std::ffi::c_void;
use std::panic::{self, AssertUnwindSafe};

use crate::callback::drop_box;
use crate::{Buffer, Sink, Status, guard};

/// The bits of each argument. Any bits are some value of a number, so no word can be invalid.
pub type Words = [u64; 5];

/// The status and the message of a call that has failed.
pub type Failure = Box<(Status, Buffer)>;

/// As a [`Callback`](crate::Callback), from words to a word.
#[repr(C)]
#[derive(Debug)]
pub struct FlatCallback {
    pub(super) entry: FlatEntry,
    drop: unsafe extern "C" fn(data: *mut c_void),
}

frozen!(FlatCallback, 32, entry @ 0, drop @ 24);

#[repr(C)]
#[derive(Debug)]
pub(super) struct FlatEntry {
    data: *mut c_void,
    call: unsafe extern "C" fn(data: *mut c_void, u64, u64, u64, u64, u64) -> Returned,
    /// Writes the message of the call that has just failed.
    explain: unsafe extern "C" fn(data: *mut c_void, message: &mut Sink<'_>),
}

frozen!(FlatEntry, 24, data @ 0, call @ 8, explain @ 16);

#[repr(C)]
struct Returned {
    word: u64,
    status: Status,
}

frozen!(Returned, 16, word @ 0, status @ 8);

struct State<F, E> {
    closure: F,
    answer: fn(E, &mut Sink<'_>) -> Status,
    message: Cell<Buffer>,
}

/// As much of a message is kept as a reply can hold.
const MAX_MESSAGE: usize = 16 << 20;

impl FlatCallback {
    /// Wraps `closure` in the panic guard. `answer` writes the message of an error, and gives its status.
    pub fn new<F: Fn(Words) -> Result<u64, E> + 'static, E: 'static>(
        closure: F,
        answer: fn(E, &mut Sink<'_>) -> Status,
    ) -> Self {
        unsafe extern "C" fn call<F: Fn(Words) -> Result<u64, E>, E>(
            data: *mut c_void,
            a: u64,
            b: u64,
            c: u64,
            d: u64,
            e: u64,
        ) -> Returned {
            // SAFETY: `data` is the box made below, which lives until `drop_box`.
            let state = unsafe { &*data.cast::<State<F, E>>() };
            match panic::catch_unwind(AssertUnwindSafe(|| (state.closure)([a, b, c, d, e]))) {
                Ok(Ok(word)) => Returned { word, status: Status::OK },
                Ok(Err(error)) => fail(&state.message, |sink| (state.answer)(error, sink)),
                Err(payload) => fail(&state.message, |_| panic::resume_unwind(payload)),
            }
        }
        unsafe extern "C" fn explain<F, E>(data: *mut c_void, sink: &mut Sink<'_>) {
            // SAFETY: as above.
            let message = unsafe { &*data.cast::<State<F, E>>() }.message.take();
            // A message that is too long for the sink is left out.
            let _ = sink.push([&message]);
        }
        let data =
            Box::into_raw(Box::new(State { closure, answer, message: Cell::default() })).cast();
        Self {
            entry: FlatEntry { data, call: call::<F, E>, explain: explain::<F, E> },
            drop: drop_box::<State<F, E>>,
        }
    }

    /// Calls the closure.
    #[inline(always)]
    pub fn call(&self, words: Words) -> Result<u64, Failure> {
        // SAFETY: this lives, and is `!Send`, so this is its thread.
        unsafe { self.entry.call(words) }
    }
}

#[cold]
#[inline(never)]
fn fail(kept: &Cell<Buffer>, answer: impl FnOnce(&mut Sink<'_>) -> Status) -> Returned {
    let mut message = Buffer::default();
    let status = message.fill(MAX_MESSAGE, |sink| guard(sink, answer));
    kept.set(message);
    Returned { word: 0, status }
}

impl FlatEntry {
    /// # Safety
    /// Its callback lives until this returns, and belongs to this thread.
    #[inline(always)]
    pub(super) unsafe fn call(&self, [a, b, c, d, e]: Words) -> Result<u64, Failure> {
        // SAFETY: the caller's promise.
        let Returned { word, status } = unsafe { (self.call)(self.data, a, b, c, d, e) };
        // SAFETY: the same.
        if status == Status::OK { Ok(word) } else { Err(unsafe { self.failure(status) }) }
    }

    /// # Safety
    /// As for `call`.
    #[cold]
    #[inline(never)]
    unsafe fn failure(&self, status: Status) -> Failure {
        let mut message = Buffer::default();
        // SAFETY: the caller's promise.
        message.fill(MAX_MESSAGE, |sink| unsafe { (self.explain)(self.data, sink) });
        Box::new((status, message))
    }
}

impl Drop for FlatCallback {
    fn drop(&mut self) {
        // SAFETY: `drop` was made for `data`, which is never used again.
        unsafe { (self.drop)(self.entry.data) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_and_a_panic_each_come_with_their_message() {
        let answer = |message, sink: &mut Sink<'_>| {
            sink.fail(message);
            Status::BUSY
        };
        let callback =
            FlatCallback::new(|[a, .., e]| if a == 1 { Err("busy") } else { Ok(e / a) }, answer);
        let call = |a| {
            callback
                .call([a, 0, 0, 0, 6])
                .map_err(|own| (own.0, String::from_utf8_lossy(&own.1).into_owned()))
        };
        assert_eq!([call(2), call(1)], [Ok(3), Err((Status::BUSY, "busy".to_owned()))]);
        assert_eq!(
            call(0),
            Err((Status::PANICKED, "panicked: attempt to divide by zero".to_owned()))
        );
    }
}
