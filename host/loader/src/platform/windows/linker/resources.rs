//! What libraries have left with the system: threads, and pointers to their code.
//!
//! An entry belongs to whichever library is mapped at its code address. The lists are one for the
//! process, as those things are.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::sync::{Mutex, MutexGuard};
use std::{io, process, ptr};

use plugyard_common::sync::lock;
use windows_sys::Wdk::System::Threading::{
    NtQueryInformationThread, ThreadQuerySetWin32StartAddress,
};
use windows_sys::Win32::System::Diagnostics::ToolHelp::{
    CreateToolhelp32Snapshot, TH32CS_SNAPTHREAD, THREADENTRY32, Thread32First, Thread32Next,
};
use windows_sys::Win32::System::Threading::{
    OpenThread, THREAD_QUERY_INFORMATION, THREAD_SYNCHRONIZE,
};

use crate::error::Obstacle;
use crate::platform::backend::{check, is_running, own};

static THREADS: Mutex<Threads> = Mutex::new(Threads(Vec::new()));
/// Each call of an untracked function, by where it was made.
static CALLS: Mutex<BTreeMap<usize, &'static str>> = Mutex::new(BTreeMap::new());

/// Each with the address of its start routine.
pub(super) struct Threads(Vec<(usize, OwnedHandle)>);

/// A thread can start another and exit, so the new one is entered under the same lock as it is made.
pub(super) fn threads() -> MutexGuard<'static, Threads> {
    lock(&THREADS)
}

impl Threads {
    pub(super) fn add(&mut self, routine: usize, thread: OwnedHandle) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|(_, thread)| is_running(thread));
            self.0.reserve(self.0.len());
        }
        self.0.push((routine, thread));
    }
}

pub(super) fn note_call(code: usize, function: &'static str) {
    lock(&CALLS).insert(code, function);
}

/// Why the library at `addresses` may still run, if it may.
pub(super) fn obstacle(addresses: &Range<usize>) -> Option<Obstacle> {
    let count = {
        let Threads(threads) = &mut *threads();
        // A thread's handle is signalled only after the destructors of its thread-locals have run.
        threads.retain(|(routine, thread)| !addresses.contains(routine) || is_running(thread));
        threads.iter().filter(|(routine, _)| addresses.contains(routine)).count()
    };
    // This comes second, for a call that a thread made just before it exited.
    let call = lock(&CALLS).range(addresses.clone()).next().map(|(_, &name)| name.to_owned());
    call.map(|function| Obstacle::PointerKept { function })
        .or((count > 0).then_some(Obstacle::ThreadsRunning { count }))
}

/// Enters the threads that start in a library, and that its constructors have made before any stand-in
/// was in place.
pub(super) fn adopt_threads(addresses: &Range<usize>) -> io::Result<()> {
    // SAFETY: the handle is new. If it is invalid, the first call below fails.
    let snapshot = unsafe { own(CreateToolhelp32Snapshot(TH32CS_SNAPTHREAD, 0)) }?;
    let mut entry =
        THREADENTRY32 { dwSize: size_of::<THREADENTRY32>() as u32, ..THREADENTRY32::default() };
    // SAFETY: the entry has its size in it.
    check(unsafe { Thread32First(snapshot.as_raw_handle(), &raw mut entry) })?;
    loop {
        let thread =
            (entry.th32OwnerProcessID == process::id()).then(|| start_of(entry.th32ThreadID));
        if let Some((routine, thread)) =
            thread.flatten().filter(|(start, _)| addresses.contains(start))
        {
            threads().add(routine, thread);
        }
        // SAFETY: as above.
        if unsafe { Thread32Next(snapshot.as_raw_handle(), &raw mut entry) } == 0 {
            return Ok(());
        }
    }
}

/// The start routine of a thread, and the thread.
fn start_of(id: u32) -> Option<(usize, OwnedHandle)> {
    let (mut start, kind) = (0_usize, ThreadQuerySetWin32StartAddress);
    let (place, size) = ((&raw mut start).cast(), size_of::<usize>() as u32);
    // SAFETY: the handle is new, and the place is for an address.
    unsafe {
        let thread = own(OpenThread(THREAD_QUERY_INFORMATION | THREAD_SYNCHRONIZE, 0, id)).ok()?;
        let status =
            NtQueryInformationThread(thread.as_raw_handle(), kind, place, size, ptr::null_mut());
        (status == 0).then_some((start, thread))
    }
}
