//! What libraries have left with the C runtime and the kernel: threads, signal handlers and sockets.
//!
//! An entry belongs to whichever library is mapped at its code address. The lists are one for the
//! process, as those things are.

use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering, fence};
use std::sync::{Arc, Mutex};

use plugyard_common::sync::lock;

use crate::error::Obstacle;

/// Each with the address of its start routine.
static THREADS: Mutex<Vec<(usize, ThreadTicket)>> = Mutex::new(Vec::new());
static SOCKETS: Mutex<Vec<Socket>> = Mutex::new(Vec::new());

/// Every function ever made a signal handler. Such a library stays for good, since later handlers
/// pass signals on to earlier ones. Atomics, because a handler may itself call `sigaction`.
static SIGNAL_HANDLERS: [AtomicUsize; 1024] = [const { AtomicUsize::new(0) }; 1024];

struct Socket {
    descriptor: c_int,
    /// The number of a closed descriptor is used again.
    inode: (u64, u64),
    code: usize,
}

pub(super) fn this_thread() -> c_int {
    rustix::thread::gettid().as_raw_nonzero().get()
}

/// Drops the entries that are over whenever the list is about to grow.
fn push<T>(list: &mut Vec<T>, entry: T, is_current: impl FnMut(&T) -> bool) {
    if list.len() == list.capacity() {
        list.retain(is_current);
        list.reserve(list.len());
    }
    list.push(entry);
}

/// Follows one thread: about to start, then its id, or never to start.
#[derive(Clone)]
pub(super) struct ThreadTicket(Arc<AtomicI32>);

const STARTING: i32 = 0;
const CANCELLED: i32 = -1;

pub(super) fn thread_requested(routine: usize) -> ThreadTicket {
    let ticket = ThreadTicket(Arc::new(AtomicI32::new(STARTING)));
    push(&mut lock(&THREADS), (routine, ticket.clone()), |(_, ticket)| ticket.is_alive());
    ticket
}

impl ThreadTicket {
    pub(super) fn begin(self) {
        self.0.store(this_thread(), Ordering::Release);
    }

    pub(super) fn cancel(self) {
        self.0.store(CANCELLED, Ordering::Release);
    }

    /// Asks the kernel, because a thread runs destructors long after its routine has returned.
    fn is_alive(&self) -> bool {
        match self.0.load(Ordering::Acquire) {
            STARTING => true,
            CANCELLED => false,
            thread => {
                // SAFETY: signal 0 is only a question.
                let status = unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, 0) };
                // What is read next is to be as late as the thread has left it.
                fence(Ordering::Acquire);
                status == 0 || std::io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH)
            }
        }
    }
}

pub(super) fn signal_handled(handler: usize) {
    if [libc::SIG_DFL, libc::SIG_IGN].contains(&handler) {
        return;
    }
    for slot in &SIGNAL_HANDLERS {
        match slot.compare_exchange(0, handler, Ordering::AcqRel, Ordering::Acquire) {
            Err(other) if other != handler => {}
            _ => return,
        }
    }
}

pub(super) fn sockets_created(descriptors: [c_int; 2], code: usize) {
    for descriptor in descriptors {
        if let Some(inode) = inode(descriptor) {
            push(&mut lock(&SOCKETS), Socket { descriptor, inode, code }, Socket::is_open);
        }
    }
}

/// For a socket that leaves its library. Its number may later be that of a duplicate which another owns.
pub(crate) fn forget_socket(descriptor: c_int) {
    let own = inode(descriptor);
    lock(&SOCKETS).retain(|socket| Some(socket.inode) != own);
}

impl Socket {
    fn is_open(&self) -> bool {
        inode(self.descriptor) == Some(self.inode)
    }
}

fn inode(descriptor: c_int) -> Option<(u64, u64)> {
    let mut stat = std::mem::MaybeUninit::uninit();
    // SAFETY: `fstat` accepts any number, and fills the buffer when it succeeds.
    let stat =
        unsafe { (libc::fstat(descriptor, stat.as_mut_ptr()) == 0).then(|| stat.assume_init()) }?;
    Some((stat.st_dev, stat.st_ino))
}

/// Why the library at `addresses` may still run, if it may.
pub(super) fn obstacle(addresses: &Range<usize>) -> Option<Obstacle> {
    let threads = &mut *lock(&THREADS);
    // A thread can start another and exit, but the new one is entered under this lock first.
    threads.retain(|(routine, ticket)| !addresses.contains(routine) || ticket.is_alive());
    let handlers = SIGNAL_HANDLERS.iter().map(|slot| slot.load(Ordering::Acquire));
    let is_full = SIGNAL_HANDLERS[SIGNAL_HANDLERS.len() - 1].load(Ordering::Acquire) != 0;
    match threads.iter().filter(|(routine, _)| addresses.contains(routine)).count() {
        0 if is_full || handlers.take_while(|&at| at != 0).any(|at| addresses.contains(&at)) => {
            Some(Obstacle::SignalHandler)
        }
        0 => None,
        count => Some(Obstacle::ThreadsRunning { count }),
    }
}

/// The sockets that a library holds as it is closed. They are listed before, since afterwards another
/// library may have its addresses, and closed after, since its finalizers may still use them.
pub(super) struct OrphanedSockets(Vec<Socket>);

pub(super) fn orphaned_sockets(addresses: &Range<usize>) -> OrphanedSockets {
    let is_its = |socket: &mut Socket| addresses.contains(&socket.code);
    OrphanedSockets(lock(&SOCKETS).extract_if(.., is_its).collect())
}

impl OrphanedSockets {
    /// Call this after the library has been unmapped.
    pub(super) fn close(self) {
        for socket in self.0.iter().filter(|socket| socket.is_open()) {
            // SAFETY: its owner is gone, and a socket that has crossed the boundary is not listed.
            unsafe { libc::close(socket.descriptor) };
        }
    }
}
