//! The pthread keys that libraries hold.
//!
//! A process has 1,024 keys. Each Rust plugin's `std` takes one at a moment of its own choosing, and
//! aborts if there is none. So libraries share a fixed part of the real keys, and any further key is
//! emulated: a number that glibc never gives out, whose values live in a map for each thread.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::ptr;
use std::sync::{LazyLock, Mutex};

use libc::pthread_key_t;

use super::resources::this_thread;
use super::thread_locals::{Destructor, ROUNDS};
use plugyard_common::sync::lock;

/// The rest are left to the host and to native libraries.
const MAX_REAL: usize = 768;

/// glibc's `PTHREAD_KEYS_MAX`.
const FIRST_EMULATED: pthread_key_t = 1_024;

/// How many keys all libraries together may hold, so that one that leaks them still gets an error.
const MAX_HELD: usize = 16_384;

static KEYS: Mutex<Keys> = Mutex::new(Keys { held: BTreeMap::new(), real: 0, serial: 0 });

/// The real key under which each thread keeps its [`Values`].
static VALUES: LazyLock<Option<pthread_key_t>> =
    LazyLock::new(|| create_real(Some(destroy_values)));

type Values = BTreeMap<pthread_key_t, *mut c_void>;

struct Keys {
    held: BTreeMap<pthread_key_t, Key>,
    /// How many of them are real.
    real: usize,
    serial: u32,
}

struct Key {
    destructor: Option<Destructor>,
    /// An address in the library that owns it.
    code: usize,
    /// Tells it from a later key with the same number.
    serial: u32,
    thread: c_int,
}

/// A key for the library at `caller`, or `None` if it cannot have one.
pub(super) fn create(destructor: Option<Destructor>, caller: usize) -> Option<pthread_key_t> {
    // Taken first, while there is a real key for it.
    let can_emulate = VALUES.is_some();
    let keys = &mut *lock(&KEYS);
    keys.serial = keys.serial.checked_add(1).filter(|_| keys.held.len() < MAX_HELD)?;
    let real = (keys.real < MAX_REAL).then(|| create_real(destructor)).flatten();
    let key = real.or(FIRST_EMULATED.checked_add(keys.serial).filter(|_| can_emulate))?;
    keys.real += usize::from(real.is_some());
    let own_destructor = destructor.map(|own| own as usize);
    let code =
        own_destructor.filter(|&own| own != (libc::free as *const ()).addr()).unwrap_or(caller);
    keys.held.insert(key, Key { destructor, code, serial: keys.serial, thread: this_thread() });
    Some(key)
}

fn create_real(destructor: Option<Destructor>) -> Option<pthread_key_t> {
    let mut key = 0;
    // SAFETY: `key` is a place for a key. The destructor is only stored.
    (unsafe { libc::pthread_key_create(&raw mut key, destructor) } == 0).then_some(key)
}

/// # Safety
/// As for `pthread_key_delete`.
pub(super) unsafe fn delete(key: pthread_key_t) -> c_int {
    let keys = &mut *lock(&KEYS);
    let was_held = keys.held.remove(&key).is_some();
    if key >= FIRST_EMULATED {
        return if was_held { 0 } else { libc::EINVAL };
    }
    keys.real -= usize::from(was_held);
    // SAFETY: the caller's promise.
    unsafe { libc::pthread_key_delete(key) }
}

/// # Safety
/// As for `pthread_getspecific`.
pub(super) unsafe fn get(key: pthread_key_t) -> *mut c_void {
    if key < FIRST_EMULATED {
        // SAFETY: the caller's promise.
        return unsafe { libc::pthread_getspecific(key) };
    }
    // SAFETY: the map is this thread's, and no borrow of it lasts beyond a function of this module.
    let values = VALUES.and_then(|own| unsafe { get(own).cast::<Values>().as_ref() });
    values.and_then(|values| values.get(&key).copied()).unwrap_or_default()
}

/// # Safety
/// As for `pthread_setspecific`.
pub(super) unsafe fn set(key: pthread_key_t, value: *mut c_void) -> c_int {
    let Some(own) = VALUES.filter(|_| key >= FIRST_EMULATED) else {
        // SAFETY: the caller's promise.
        return unsafe { libc::pthread_setspecific(key, value) };
    };
    // SAFETY: `own` is live, and holds null or a boxed map that only this thread uses.
    let values = unsafe {
        if get(own).is_null() {
            set(own, Box::into_raw(Box::<Values>::default()).cast());
        }
        get(own).cast::<Values>().as_mut()
    };
    let Some(values) = values else { return libc::ENOMEM };
    if value.is_null() {
        values.remove(&key);
    } else {
        values.insert(key, value);
    }
    0
}

/// Does for the emulated keys what glibc does for the real ones when a thread exits.
unsafe extern "C" fn destroy_values(values: *mut c_void) {
    let Some(own) = *VALUES else { return };
    // SAFETY: `values` is this thread's map, which glibc has just taken from `own`. It is put back
    // for the destructors to use. A library stays mapped until its threads have exited.
    unsafe {
        set(own, values);
        for _ in 0..ROUNDS {
            for key in Vec::from_iter((*values.cast::<Values>()).keys().copied()) {
                let destructor = lock(&KEYS).held.get(&key).and_then(|key| key.destructor);
                destructor.into_iter().for_each(|destructor| destroy_value(key, destructor));
            }
        }
        set(own, ptr::null_mut());
        drop(Box::from_raw(values.cast::<Values>()));
    }
}

/// Destroys this thread's values under the keys of the library at `addresses`.
///
/// # Safety
/// The library is mapped, and has no frame on this thread's stack.
pub(super) unsafe fn destroy_values_of(addresses: &Range<usize>) {
    let own: Vec<_> = {
        let keys = lock(&KEYS);
        let own = keys.held.iter().filter(|(_, held)| addresses.contains(&held.code));
        own.filter_map(|(&key, held)| Some((key, held.destructor?))).collect()
    };
    for (key, destructor) in own {
        // SAFETY: the caller's promise.
        unsafe { destroy_value(key, destructor) };
    }
}

/// # Safety
/// `destructor` is the key's, and its library is mapped.
unsafe fn destroy_value(key: pthread_key_t, destructor: Destructor) {
    // SAFETY: a destructor expects each value that is not null, once.
    unsafe {
        let value = get(key);
        if !value.is_null() {
            set(key, ptr::null_mut());
            destructor(value);
        }
    }
}

/// The keys that a library holds as it is closed. They are listed before, since afterwards another
/// library may have its addresses, and deleted after, since its finalizers may still use them.
pub(super) struct Orphans(Vec<u32>);

pub(super) fn orphans(addresses: &Range<usize>) -> Orphans {
    let keys = &mut *lock(&KEYS);
    let own = keys.held.values_mut().filter(|key| addresses.contains(&key.code));
    let disown = |key: &mut Key| {
        key.code = 0;
        key.serial
    };
    Orphans(own.map(disown).collect())
}

impl Orphans {
    /// Call this after the library at `addresses` has been unmapped.
    pub(super) fn delete(self, addresses: &Range<usize>) {
        // Its finalizers may have made more. They ran on this thread, which has loaded nothing since.
        let is_late = |key: &Key| addresses.contains(&key.code) && key.thread == this_thread();
        let own: Vec<_> = {
            let keys = lock(&KEYS);
            let own =
                keys.held.iter().filter(|(_, key)| self.0.contains(&key.serial) || is_late(key));
            own.map(|(&key, _)| key).collect()
        };
        for key in own {
            // SAFETY: the library made this key, did not delete it, and is gone.
            unsafe {
                set(key, ptr::null_mut());
                delete(key);
            }
        }
    }
}
