//! Stand-ins for the C functions through which a library can outlive its own unloading.
//!
//! Each does what the real one does, and notes which code is involved. A Rust plugin has its own
//! `std`, which registers thread-local destructors and takes a pthread key without ever being asked,
//! and counts on never being unloaded.

use std::ffi::{c_int, c_void};
use std::ptr;

use libc::{pthread_attr_t, pthread_key_t, pthread_t, sighandler_t};

use super::thread_locals::{self, Destructor};
use super::{forks, keys, resources, signal_stack};
use crate::activity::{self, Label};

type PosixRoutine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;
type C11Routine = unsafe extern "C-unwind" fn(*mut c_void) -> c_int;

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
        routine: PosixRoutine,
        argument: *mut c_void,
    ) -> c_int;

    fn sysv_signal(signal: c_int, handler: sighandler_t) -> sighandler_t;
    fn sigset(signal: c_int, handler: sighandler_t) -> sighandler_t;
}

/// The address of the stand-in for the import of this name.
pub(super) fn replacement(name: &[u8]) -> Option<usize> {
    let function = match name {
        b"__cxa_thread_atexit_impl" => at_thread_exit as *const (),
        b"pthread_key_create" | b"__pthread_key_create" => create_key as *const (),
        b"tss_create" => create_c11_key as *const (),
        b"pthread_key_delete" | b"tss_delete" => delete_key as *const (),
        b"pthread_getspecific" | b"__pthread_getspecific" | b"tss_get" => get_value as *const (),
        b"pthread_setspecific" | b"__pthread_setspecific" => set_value as *const (),
        b"tss_set" => set_c11_value as *const (),
        b"pthread_create" => create_thread as *const (),
        b"thrd_create" => create_c11_thread as *const (),
        b"sigaction" | b"__sigaction" => set_signal_action as *const (),
        b"signal" | b"bsd_signal" | b"ssignal" => set_signal_handler as *const (),
        b"sysv_signal" | b"__sysv_signal" => set_sysv_signal_handler as *const (),
        b"sigset" => set_signal_disposition as *const (),
        b"__register_atfork" => at_fork as *const (),
        b"socketpair" => create_socket_pair as *const (),
        _ => return None,
    };
    Some(function.expose_provenance())
}

/// The status of C11's `threads.h` for an error number.
fn c11_status(error: c_int) -> c_int {
    const ERROR: c_int = 2;
    const NO_MEMORY: c_int = 3;
    match error {
        0 => 0,
        libc::ENOMEM => NO_MEMORY,
        _ => ERROR,
    }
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

unsafe extern "C" fn at_fork(
    prepare: forks::Handler,
    parent: forks::Handler,
    child: forks::Handler,
    _library: *mut c_void,
) -> c_int {
    // SAFETY: the caller has asked for these calls, and the loader takes them out before it unmaps.
    unsafe { forks::register([forks::Handlers { prepare, parent, child }]) };
    0
}

unsafe extern "C" fn create_key(key: *mut pthread_key_t, destructor: Option<Destructor>) -> c_int {
    // SAFETY: the caller has given a place for a key.
    let created = keys::create(destructor, caller()).map(|new| unsafe { key.write(new) });
    created.map_or(libc::EAGAIN, |()| 0)
}

unsafe extern "C" fn create_c11_key(
    key: *mut pthread_key_t,
    destructor: Option<Destructor>,
) -> c_int {
    // SAFETY: the caller has given a place for a key.
    let created = keys::create(destructor, caller()).map(|new| unsafe { key.write(new) });
    c11_status(created.map_or(libc::EAGAIN, |()| 0))
}

unsafe extern "C" fn delete_key(key: pthread_key_t) -> c_int {
    // SAFETY: the caller's argument, passed on.
    unsafe { keys::delete(key) }
}

unsafe extern "C" fn get_value(key: pthread_key_t) -> *mut c_void {
    // SAFETY: the caller's argument, passed on.
    unsafe { keys::get(key) }
}

unsafe extern "C" fn set_value(key: pthread_key_t, value: *mut c_void) -> c_int {
    // SAFETY: the caller's arguments, passed on.
    unsafe { keys::set(key, value) }
}

unsafe extern "C" fn set_c11_value(key: pthread_key_t, value: *mut c_void) -> c_int {
    // SAFETY: the caller's arguments, passed on.
    c11_status(unsafe { keys::set(key, value) })
}

unsafe extern "C" fn create_thread(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: PosixRoutine,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the caller's arguments, passed on.
    unsafe { start_thread(thread, attributes, Routine::Posix(routine), argument) }
}

unsafe extern "C" fn create_c11_thread(
    thread: *mut pthread_t,
    routine: C11Routine,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the caller's arguments. In glibc a `thrd_t` is a `pthread_t`.
    c11_status(unsafe { start_thread(thread, ptr::null(), Routine::C11(routine), argument) })
}

#[derive(Clone, Copy)]
enum Routine {
    Posix(PosixRoutine),
    C11(C11Routine),
}

struct Launch {
    routine: Routine,
    argument: *mut c_void,
    ticket: resources::ThreadTicket,
    label: Option<&'static Label>,
}

/// # Safety
/// As for `pthread_create`.
unsafe fn start_thread(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    unsafe extern "C-unwind" fn start(launch: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box made below, which the new thread owns.
        let Launch { routine, argument, ticket, label } = *unsafe { Box::from_raw(launch.cast()) };
        ticket.begin();
        activity::set(label);
        signal_stack::guard_this_thread();
        // SAFETY: whoever created the thread asked for this call.
        unsafe {
            match routine {
                Routine::Posix(routine) => routine(argument),
                Routine::C11(routine) => ptr::without_provenance_mut(routine(argument) as usize),
            }
        }
    }

    let label =
        activity::current().map(|label| Label::new(label.feature, "a thread that it started"));
    let ticket = resources::thread_requested(match routine {
        Routine::Posix(routine) => routine as usize,
        Routine::C11(routine) => routine as usize,
    });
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
        resources::signal_handled(action.sa_sigaction);
    }
    // SAFETY: the caller's arguments, passed on.
    unsafe { libc::sigaction(signal, action, previous) }
}

macro_rules! signal_setters {
    ($($stand_in:ident => $real:path,)*) => {$(
        unsafe extern "C" fn $stand_in(signal: c_int, handler: sighandler_t) -> sighandler_t {
            resources::signal_handled(handler);
            // SAFETY: the caller's arguments, passed on.
            unsafe { $real(signal, handler) }
        }
    )*};
}

signal_setters! {
    set_signal_handler => libc::signal,
    set_sysv_signal_handler => sysv_signal,
    set_signal_disposition => sigset,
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
        resources::sockets_created(unsafe { *pair.cast::<[c_int; 2]>() }, caller());
    }
    status
}

/// An address in the code that called the stand-in that this is inlined into.
#[inline(always)]
fn caller() -> usize {
    let mut frames = [ptr::null_mut(); 2];
    // SAFETY: the buffer has room for two frames.
    unsafe { libc::backtrace(frames.as_mut_ptr(), 2) };
    frames[1].addr()
}
