//! Stand-ins for the C functions through which a library can outlive its own unloading.
//!
//! Each does what the real one does, and notes in the ledger which code is involved. A Rust plugin
//! has its own `std`, which registers thread-local destructors and takes a pthread key without ever
//! being asked, and counts on never being unloaded.

use std::ffi::{c_int, c_void};

use libc::{pthread_attr_t, pthread_key_t, pthread_t, sighandler_t};

use super::activity::{self, Label};
use super::thread_locals::{self, Destructor};
use super::{crash, ledger};

type StartRoutine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;

unsafe extern "C" {
    fn __cxa_thread_atexit_impl(
        destructor: Destructor,
        value: *mut c_void,
        library: *mut c_void,
    ) -> c_int;

    /// As in `libc`, but with a start routine that `pthread_exit` may unwind through.
    fn pthread_create(
        thread: *mut pthread_t,
        attributes: *const pthread_attr_t,
        routine: StartRoutine,
        argument: *mut c_void,
    ) -> c_int;
}

/// The address of the stand-in for the import of this name.
pub(super) fn replacement(name: &[u8]) -> Option<usize> {
    let function = match name {
        b"__cxa_thread_atexit_impl" => at_thread_exit as *const (),
        b"pthread_key_create" => create_key as *const (),
        b"pthread_key_delete" => delete_key as *const (),
        b"pthread_create" => create_thread as *const (),
        b"sigaction" => set_signal_action as *const (),
        b"signal" => set_signal_handler as *const (),
        b"socketpair" => create_socket_pair as *const (),
        _ => return None,
    };
    Some(function.expose_provenance())
}

// The safety contract of each stand-in is that of the function that it stands in for.

unsafe extern "C" fn at_thread_exit(
    destructor: Destructor,
    value: *mut c_void,
    library: *mut c_void,
) -> c_int {
    // SAFETY: the caller's arguments, passed on.
    if unsafe { thread_locals::defer(destructor, value, library.addr()) } {
        return 0;
    }
    // SAFETY: the caller's arguments, passed on.
    unsafe { __cxa_thread_atexit_impl(destructor, value, library) }
}

unsafe extern "C" fn create_key(key: *mut pthread_key_t, destructor: Option<Destructor>) -> c_int {
    // SAFETY: the caller's arguments, passed on.
    let status = unsafe { libc::pthread_key_create(key, destructor) };
    if status == 0 {
        // SAFETY: the call has just written the key.
        ledger::key_created(unsafe { *key }, destructor, caller());
    }
    status
}

unsafe extern "C" fn delete_key(key: pthread_key_t) -> c_int {
    ledger::key_deleted(key);
    // SAFETY: the caller's argument, passed on.
    unsafe { libc::pthread_key_delete(key) }
}

struct Launch {
    routine: StartRoutine,
    argument: *mut c_void,
    ticket: ledger::ThreadTicket,
    label: Option<&'static Label>,
}

unsafe extern "C" fn create_thread(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: StartRoutine,
    argument: *mut c_void,
) -> c_int {
    unsafe extern "C-unwind" fn start(launch: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box made below, which the new thread owns.
        let Launch { routine, argument, ticket, label } = *unsafe { Box::from_raw(launch.cast()) };
        ticket.begin();
        activity::set(label);
        crash::guard_this_thread();
        // SAFETY: the caller of `pthread_create` asked for this call.
        unsafe { routine(argument) }
    }

    let label =
        activity::current().map(|label| Label::new(label.feature, "a thread that it started"));
    let ticket = ledger::thread_requested(routine as usize);
    let launch = Box::into_raw(Box::new(Launch { routine, argument, ticket, label }));
    // SAFETY: the caller's arguments, with a routine that leads to the caller's.
    let status = unsafe { pthread_create(thread, attributes, start, launch.cast()) };
    if status != 0 {
        // SAFETY: there is no thread, so the box is still ours.
        unsafe { Box::from_raw(launch) }.ticket.cancel();
    }
    status
}

unsafe extern "C" fn set_signal_action(
    signal: c_int,
    action: *const libc::sigaction,
    previous: *mut libc::sigaction,
) -> c_int {
    // SAFETY: the caller passes null or a valid action.
    if let Some(action) = unsafe { action.as_ref() } {
        ledger::signal_handled(action.sa_sigaction);
    }
    // SAFETY: the caller's arguments, passed on.
    unsafe { libc::sigaction(signal, action, previous) }
}

unsafe extern "C" fn set_signal_handler(signal: c_int, handler: sighandler_t) -> sighandler_t {
    ledger::signal_handled(handler);
    // SAFETY: the caller's arguments, passed on.
    unsafe { libc::signal(signal, handler) }
}

/// Tokio, built with its `signal` or `process` feature, parks a pair of sockets in a static.
unsafe extern "C" fn create_socket_pair(
    domain: c_int,
    kind: c_int,
    protocol: c_int,
    pair: *mut c_int,
) -> c_int {
    // SAFETY: the caller's arguments, passed on.
    let status = unsafe { libc::socketpair(domain, kind, protocol, pair) };
    if status == 0 {
        // SAFETY: the call has just written two descriptors.
        ledger::sockets_created(unsafe { *pair.cast::<[c_int; 2]>() }, caller());
    }
    status
}

/// An address in the code that called the stand-in that this is inlined into.
#[inline(always)]
fn caller() -> usize {
    let mut frames = [std::ptr::null_mut(); 2];
    // SAFETY: the buffer has room for two frames.
    unsafe { libc::backtrace(frames.as_mut_ptr(), 2) };
    frames[1].addr()
}
