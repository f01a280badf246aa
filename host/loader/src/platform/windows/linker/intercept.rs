//! Stand-ins for the functions through which a library can outlive its own unloading.
//!
//! Each does what the real one does, and notes which code is involved.

use std::ffi::c_void;
use std::os::windows::io::BorrowedHandle;
use std::ptr;

use windows_sys::Win32::Foundation::HANDLE;
use windows_sys::Win32::Security::SECURITY_ATTRIBUTES;
use windows_sys::Win32::System::Diagnostics::Debug::RtlCaptureStackBackTrace;
use windows_sys::Win32::System::Threading::{
    CreateThread, ExitProcess, FLS_OUT_OF_INDEXES, FlsAlloc, FlsFree, TLS_OUT_OF_INDEXES, TlsAlloc,
    TlsFree,
};

use super::indexes::{self, Destructor};
use super::resources;
use crate::activity::{self, Label};
use crate::platform::crash;

type Routine = unsafe extern "system" fn(*mut c_void) -> u32;

/// The address of the stand-in for the import of this name.
pub(super) fn replacement(name: &str) -> Option<usize> {
    let function = match name {
        "TlsAlloc" => take_index as *const (),
        "TlsFree" => return_index as *const (),
        "FlsAlloc" => take_fiber_index as *const (),
        "FlsFree" => return_fiber_index as *const (),
        "CreateThread" => create_thread as *const (),
        "ExitProcess" => exit as *const (),
        _ => return None,
    };
    Some(function.expose_provenance())
}

// The safety contract of each stand-in is that of the function that it stands in for.

unsafe extern "system" fn take_index() -> u32 {
    // SAFETY: it has no conditions.
    let index = unsafe { TlsAlloc() };
    if index != TLS_OUT_OF_INDEXES {
        indexes::tls_taken(index, caller());
    }
    index
}

unsafe extern "system" fn return_index(index: u32) -> i32 {
    indexes::tls_returned(index);
    // SAFETY: the caller's argument, passed on.
    unsafe { TlsFree(index) }
}

unsafe extern "system" fn take_fiber_index(destructor: Option<Destructor>) -> u32 {
    // SAFETY: the caller's argument, passed on.
    let index = unsafe { FlsAlloc(destructor) };
    if index != FLS_OUT_OF_INDEXES {
        indexes::fls_taken(index, caller(), destructor);
    }
    index
}

unsafe extern "system" fn return_fiber_index(index: u32) -> i32 {
    // SAFETY: the caller's argument, passed on.
    if indexes::fls_returned(index) { unsafe { FlsFree(index) } } else { 1 }
}

unsafe extern "system" fn exit(status: u32) -> ! {
    crash::report_exit();
    // SAFETY: it has no conditions.
    unsafe { ExitProcess(status) }
}

struct Launch {
    routine: Routine,
    argument: *mut c_void,
    label: Option<&'static Label>,
}

unsafe extern "system" fn create_thread(
    attributes: *const SECURITY_ATTRIBUTES,
    stack: usize,
    routine: Routine,
    argument: *mut c_void,
    flags: u32,
    id: *mut u32,
) -> HANDLE {
    unsafe extern "system" fn start(launch: *mut c_void) -> u32 {
        // SAFETY: this is the box made below, which the new thread owns.
        let Launch { routine, argument, label } = *unsafe { Box::from_raw(launch.cast()) };
        activity::set(label);
        // SAFETY: whoever created the thread asked for this call.
        unsafe { routine(argument) }
    }

    let label =
        activity::current().map(|label| Label::new(label.feature, "a thread that it started"));
    let (launch, mut threads) =
        (Box::into_raw(Box::new(Launch { routine, argument, label })), resources::threads());
    // SAFETY: the caller's arguments, with a routine that leads to the caller's.
    let thread = unsafe { CreateThread(attributes, stack, Some(start), launch.cast(), flags, id) };
    if thread.is_null() {
        // SAFETY: there is no thread, so the box is still ours.
        drop(unsafe { Box::from_raw(launch) });
        return thread;
    }
    // SAFETY: the handle is open until it is returned.
    match unsafe { BorrowedHandle::borrow_raw(thread) }.try_clone_to_owned() {
        Ok(own) => threads.add(routine as usize, own),
        Err(_) => resources::note_call(routine as usize, "CreateThread"),
    }
    thread
}

/// An address in the code that called the stand-in that this is inlined into.
#[inline(always)]
pub(super) fn caller() -> usize {
    let mut frame = ptr::null_mut();
    // SAFETY: there is room for one frame.
    unsafe { RtlCaptureStackBackTrace(1, 1, &raw mut frame, ptr::null_mut()) };
    frame.addr()
}
