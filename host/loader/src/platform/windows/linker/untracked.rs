//! The functions that keep a pointer into their caller, and whose use the host cannot follow.
//!
//! A library that calls one stays mapped. Importing one is not enough, since SQLite imports
//! `LoadLibraryW` and Rust's `std` imports `GetProcAddress`. So each import is redirected to a stand-in
//! that notes the call. No function here takes a float, so each argument is passed on as a word.

use std::ffi::CStr;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{intercept, resources};

#[derive(Clone, Copy)]
pub(super) struct Function {
    real: &'static AtomicUsize,
    stand_in: *const (),
}

impl Function {
    /// Makes the stand-in call `real`. Fails if it already calls another function, as when plugins use
    /// different C runtimes.
    pub(super) fn leads_to(self, real: usize) -> bool {
        let known = self.real.compare_exchange(0, real, Ordering::AcqRel, Ordering::Acquire);
        known.is_ok() || known == Err(real)
    }

    pub(super) fn stand_in(self) -> usize {
        self.stand_in.expose_provenance()
    }
}

/// Each is given with its parameters, and with a condition if not every call keeps a pointer.
macro_rules! functions {
    ($($($name:literal)|+: $parameters:tt $(if $condition:expr)?;)*) => {
        pub(super) fn function(name: &str) -> Option<Function> {
            $(functions!(@each name, [$($name)+] $parameters, true $(&& $condition)?);)*
            None
        }
    };
    (@each $wanted:ident, [$($name:literal)+] $parameters:tt, $keeps_pointer:expr) => {
        $(if $wanted == $name {
            return Some(functions!(@one $name $parameters, $keeps_pointer));
        })+
    };
    (@one $name:literal ($($parameter:ident),*), $keeps_pointer:expr) => {{
        static REAL: AtomicUsize = AtomicUsize::new(0);
        unsafe extern "system" fn stand_in($($parameter: usize),*) -> usize {
            type Real = unsafe extern "system" fn($($parameter: usize),*) -> usize;
            if $keeps_pointer {
                resources::note_call(intercept::caller(), $name);
            }
            // SAFETY: `leads_to` has stored the function, and these are the caller's arguments.
            unsafe { std::mem::transmute::<usize, Real>(REAL.load(Ordering::Acquire))($($parameter),*) }
        }
        Function { real: &REAL, stand_in: stand_in as *const () }
    }};
}

functions! {
    // Further code, which has no stand-ins.
    "LoadLibraryA" | "LoadLibraryW": (name);
    "LoadLibraryExA" | "LoadLibraryExW": (name, file, flags);
    "GetProcAddress": (library, name) if is_watched(name);
    // Threads that do not begin in `CreateThread`.
    "_beginthread": (routine, stack, argument);
    "_beginthreadex": (attributes, stack, routine, argument, flags, id);
    "CreateRemoteThread": (process, attributes, stack, routine, argument, flags, id);
    "CreateFiber": (stack, routine, argument);
    "CreateFiberEx": (commit, reserve, flags, routine, argument);
    // The pool of threads.
    "QueueUserWorkItem" | "TrySubmitThreadpoolCallback": (routine, argument, options);
    "CreateThreadpoolWork" | "CreateThreadpoolWait" | "CreateThreadpoolTimer": (routine, argument, options);
    "CreateThreadpoolIo": (file, routine, argument, options);
    "BindIoCompletionCallback": (file, routine, flags);
    "RegisterWaitForSingleObject": (wait, object, routine, argument, time, flags);
    "CreateTimerQueueTimer": (timer, queue, routine, argument, due, period, flags);
    // Handlers.
    "AddVectoredExceptionHandler" | "AddVectoredContinueHandler": (is_first, routine);
    "SetUnhandledExceptionFilter": (routine) if routine != 0;
    "SetConsoleCtrlHandler": (routine, is_added) if routine != 0;
    "signal": (number, routine) if routine > 4;
    "RegisterServiceCtrlHandlerA" | "RegisterServiceCtrlHandlerW": (name, routine);
    "RegisterServiceCtrlHandlerExA" | "RegisterServiceCtrlHandlerExW": (name, routine, argument);
    // Other callbacks.
    "QueueUserAPC": (routine, thread, argument);
    "SetWaitableTimer": (timer, due, period, routine, argument, resumes) if routine != 0;
    "EventRegister": (provider, routine, argument, handle) if routine != 0;
}

/// Whether the second argument of `GetProcAddress` names a function that the host has to see.
fn is_watched(name: usize) -> bool {
    // SAFETY: it is a C string, unless it is a number below 65,536.
    let name =
        (name > 0xffff).then(|| unsafe { CStr::from_ptr(ptr::with_exposed_provenance(name)) });
    let name = name.and_then(|name| name.to_str().ok());
    name.is_some_and(|name| intercept::replacement(name).is_some() || function(name).is_some())
}
