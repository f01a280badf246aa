//! A stack for the crash handler, on the threads that plugins start.

use std::cell::OnceCell;
use std::ffi::c_int;
use std::ptr;

use crate::platform::crash;

const SIGNAL_STACK: usize = 64 << 10;

thread_local! {
    static STACK: OnceCell<SignalStack> = const { OnceCell::new() };
}

/// Gives this thread a stack for the handler, so that even an overflow is named. The host's `std`
/// does that for its own threads, and a plugin's `std` for none.
pub(super) fn guard_this_thread() {
    if crash::is_installed() {
        STACK.with(|stack| drop(stack.set(SignalStack::install())));
    }
}

struct SignalStack(Vec<u8>);

impl SignalStack {
    fn install() -> Self {
        let mut own = Self(Vec::with_capacity(SIGNAL_STACK));
        own.configure(0);
        own
    }

    fn configure(&mut self, ss_flags: c_int) {
        let stack =
            libc::stack_t { ss_sp: self.0.as_mut_ptr().cast(), ss_flags, ss_size: SIGNAL_STACK };
        // SAFETY: the memory is ours, and is taken out of use before it is freed.
        unsafe { libc::sigaltstack(&stack, ptr::null_mut()) };
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        self.configure(libc::SS_DISABLE);
    }
}
