//! The C functions that keep a pointer into their caller, and whose use the host cannot follow.
//!
//! A library that calls one stays mapped. Importing one is not enough, since SQLite imports `dlopen`
//! and Rust's `std` imports `dlsym`. So each such import is redirected to a [thunk](super::thunks)
//! that notes the call. The list holds each function of glibc 2.36 that stores a callback or a
//! buffer beyond its own return, apart from those that have a [stand-in](super::intercept).
//! It leaves out those that, like `strtok` and `getopt`, keep one only for the same caller's next call.

use std::ffi::CStr;
use std::ptr;

use super::intercept;

/// The first arguments of a call.
pub(super) type Arguments = [usize; 4];

/// Which calls of a function leave a pointer behind.
#[derive(Clone, Copy, Debug)]
enum Rule {
    Always,
    /// Those in which this argument is null. It names the library at whose unloading glibc drops the
    /// registration.
    IfNull(usize),
    /// Those in which this argument is not null.
    UnlessNull(usize),
    /// Those that look up one of the functions that the host has to see.
    Lookup,
}

#[derive(Debug)]
pub(super) struct Function {
    pub(super) name: &'static CStr,
    rule: Rule,
}

macro_rules! functions {
    ($($rule:expr => $($name:literal),+;)*) => {
        &[$($(Function { name: $name, rule: $rule },)+)*]
    };
}

static FUNCTIONS: &[Function] = functions! {
    // Further code, which has no stand-ins.
    Rule::UnlessNull(0) => c"dlopen";
    Rule::Always => c"dlmopen";
    Rule::Lookup => c"dlsym", c"dlvsym";
    // Threads that do not begin in `pthread_create`.
    Rule::Always => c"clone", c"__clone", c"timer_create", c"mq_notify", c"getaddrinfo_a",
        c"aio_read", c"aio_read64", c"aio_write", c"aio_write64", c"aio_fsync", c"aio_fsync64",
        c"lio_listio", c"lio_listio64";
    // Functions to call at an exit.
    Rule::Always => c"on_exit";
    Rule::IfNull(1) => c"__cxa_at_quick_exit";
    Rule::IfNull(2) => c"__cxa_atexit";
    // Other callbacks.
    Rule::Always => c"fopencookie", c"register_printf_function", c"register_printf_specifier",
        c"register_printf_type", c"mcheck", c"mcheck_pedantic", c"svc_register", c"registerrpc",
        c"xprt_register", c"sigvec", c"pthread_atfork";
    // Memory, which may be a static of the library.
    Rule::Always => c"putenv", c"open_memstream", c"open_wmemstream", c"hsearch", c"setstate",
        c"addseverity", c"profil", c"sprofil", c"monstartup", c"__monstartup";
    Rule::UnlessNull(0) => c"openlog", c"fmemopen", c"sigaltstack", c"sigstack";
    Rule::UnlessNull(1) => c"setbuf", c"setbuffer", c"setvbuf", c"_IO_setbuffer", c"_IO_setvbuf",
        c"initstate";
};

/// Variables of glibc that hold a callback. Nothing tells the host when one is set.
const VARIABLES: [&str; 10] = [
    "__after_morecore_hook",
    "__free_hook",
    "__malloc_hook",
    "__malloc_initialize_hook",
    "__memalign_hook",
    "__morecore",
    "__realloc_hook",
    "argp_program_version_hook",
    "error_print_progname",
    "obstack_alloc_failed_handler",
];

pub(super) fn function(name: &[u8]) -> Option<&'static Function> {
    FUNCTIONS.iter().find(|function| function.name.to_bytes() == name)
}

pub(super) fn is_callback_variable(name: &[u8]) -> bool {
    VARIABLES.iter().any(|variable| variable.as_bytes() == name)
}

impl Function {
    /// The real function, if this C runtime has it.
    pub(super) fn address(&self) -> Option<usize> {
        // SAFETY: the name is a C string, and the symbol is only taken as an address.
        let found = unsafe { libc::dlsym(libc::RTLD_DEFAULT, self.name.as_ptr()) };
        (!found.is_null()).then(|| found.expose_provenance())
    }

    /// Whether this call may leave a pointer into the caller behind.
    ///
    /// # Safety
    /// The arguments are valid for the function.
    pub(super) unsafe fn keeps_pointer(&self, arguments: &Arguments) -> bool {
        match self.rule {
            Rule::Always => true,
            Rule::IfNull(index) => arguments[index] == 0,
            Rule::UnlessNull(index) => arguments[index] != 0,
            Rule::Lookup => {
                // SAFETY: the second argument of `dlsym` is a C string.
                let name = unsafe { CStr::from_ptr(ptr::with_exposed_provenance(arguments[1])) };
                let name = name.to_bytes();
                intercept::replacement(name).is_some()
                    || function(name).is_some()
                    || is_callback_variable(name)
            }
        }
    }
}
