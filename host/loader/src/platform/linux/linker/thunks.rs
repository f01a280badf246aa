//! Notes that a library has called an [untracked](super::untracked) function.
//!
//! Each such import of each library gets a thunk of its own, so there is no doubt whose call it
//! was. The thunk jumps on to the real function with the registers and the stack as they were. That
//! serves any signature, and keeps the return address by which `dlopen` finds its caller's RUNPATH.

use std::arch::naked_asm;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};

use super::untracked::{Arguments, Function};
use plugyard_common::sync::lock;

/// Most plugins need none or one.
const COUNT: usize = 4_096;

/// The bytes of code that each takes.
const SIZE: usize = 16;

static SLOTS: [Slot; COUNT] = [const { Slot::empty() }; COUNT];
static POOL: Mutex<Pool> = Mutex::new(Pool { returned: Vec::new(), used: 0 });

/// Atomics, because a thunk may run in a signal handler or after a fork.
struct Slot {
    function: AtomicPtr<Function>,
    target: AtomicUsize,
    has_kept_pointer: AtomicBool,
}

impl Slot {
    const fn empty() -> Self {
        Self {
            function: AtomicPtr::new(ptr::null_mut()),
            target: AtomicUsize::new(0),
            has_kept_pointer: AtomicBool::new(false),
        }
    }
}

struct Pool {
    returned: Vec<usize>,
    used: usize,
}

/// Dropping it frees it for another library, so it must outlive its own library's mapping.
#[derive(Debug)]
pub(super) struct Thunk {
    index: usize,
    pub(super) function: &'static Function,
}

impl Thunk {
    /// A thunk that leads to `function` at `target`, unless all are in use.
    pub(super) fn new(function: &'static Function, target: usize) -> Option<Self> {
        let pool = &mut *lock(&POOL);
        let index = pool.returned.pop().or((pool.used < COUNT).then_some(pool.used))?;
        pool.used = pool.used.max(index + 1);
        let slot = &SLOTS[index];
        slot.has_kept_pointer.store(false, Ordering::Release);
        slot.target.store(target, Ordering::Release);
        slot.function.store(ptr::from_ref(function).cast_mut(), Ordering::Release);
        Some(Self { index, function })
    }

    pub(super) fn address(&self) -> usize {
        first_address() + self.index * SIZE
    }

    /// Whether a call has gone through it that may have left a pointer behind.
    pub(super) fn has_kept_pointer(&self) -> bool {
        SLOTS[self.index].has_kept_pointer.load(Ordering::Acquire)
    }
}

impl Drop for Thunk {
    fn drop(&mut self) {
        lock(&POOL).returned.push(self.index);
    }
}

fn first_address() -> usize {
    (thunks as *const ()).expose_provenance()
}

/// Called by the thunk in which `address` lies. Returns where it is to jump.
///
/// # Safety
/// The thunk belongs to a [`Thunk`], and the arguments are valid for its function.
unsafe extern "C" fn note_call(address: usize, arguments: &Arguments) -> usize {
    let slot = &SLOTS[(address - first_address()) / SIZE];
    // SAFETY: `Thunk::new` has stored a static there, and the rest is the caller's promise.
    if unsafe { (*slot.function.load(Ordering::Acquire)).keeps_pointer(arguments) } {
        slot.has_kept_pointer.store(true, Ordering::Release);
    }
    slot.target.load(Ordering::Acquire)
}

/// `COUNT` thunks, and then the code that they share. No function in the list takes a float.
// SAFETY: every register that can hold an argument is restored, and the stack is aligned for the call.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn thunks() {
    naked_asm!(
        ".rept {count}",
        "endbr64",
        "lea r11, [rip]",
        // A jump that the assembler cannot shorten.
        ".byte 0xe9",
        ".long 2f - . - 4",
        ".endr",
        "2:",
        "push rax; push r9; push r8; push rcx; push rdx; push rsi; push rdi",
        "mov rdi, r11",
        "mov rsi, rsp",
        "call {note_call}",
        "mov r11, rax",
        "pop rdi; pop rsi; pop rdx; pop rcx; pop r8; pop r9; pop rax",
        "jmp r11",
        count = const COUNT,
        note_call = sym note_call,
    )
}

/// `COUNT` thunks, and then the code that they share. No function in the list takes a float.
// SAFETY: every register that can hold an argument is restored, and so is the link register.
#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
unsafe extern "C" fn thunks() {
    naked_asm!(
        ".rept {count}",
        "bti c",
        "adr x16, .",
        "b 2f",
        "nop",
        ".endr",
        "2:",
        "stp x8, x30, [sp, #-80]!",
        "stp x0, x1, [sp, #16]; stp x2, x3, [sp, #32]; stp x4, x5, [sp, #48]; stp x6, x7, [sp, #64]",
        "mov x0, x16",
        "add x1, sp, #16",
        "bl {note_call}",
        "mov x16, x0",
        "ldp x0, x1, [sp, #16]; ldp x2, x3, [sp, #32]; ldp x4, x5, [sp, #48]; ldp x6, x7, [sp, #64]",
        "ldp x8, x30, [sp], #80",
        "br x16",
        count = const COUNT,
        note_call = sym note_call,
    )
}
