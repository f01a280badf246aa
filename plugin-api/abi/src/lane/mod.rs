//! The lane is the fast path. It is memory of the host that a plugin uses directly, so that a call or an
//! event need not pass through the host's code.
//!
//! It is for the main thread alone, which is why only a [`Port`](crate::Port) that is not shared has one. A
//! few numbers cross as [`Words`], and anything else as the usual payload. Whenever the lane is closed, the
//! port does the same work.

mod flat;
mod frames;
mod loans;
mod ring;
mod slot;

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::rc::Rc;

pub use flat::{Failure, FlatCallback, Words};
pub use frames::{Frames, MAX_NESTING};
pub use loans::{Borrowed, Loan, Loans};
pub use ring::{Outlet, OwnedOutlet, Record, Ring};
pub use slot::{Abilities, Callee, OwnedSlot, Slot};

use crate::{Buffer, Bytes, Callback, Endpoint, Table};

/// An [`Endpoint`] that has a lane.
pub trait LaneEndpoint: Endpoint {
    /// Through which the port's feature calls the method `item`.
    fn slot(&self, item: u32) -> Option<Rc<OwnedSlot>>;
    /// Through which it dispatches the event `item`.
    fn outlet(&self, item: u32) -> Option<Rc<OwnedOutlet>>;
    /// Where all features of the host lend to each other.
    fn loans(&self) -> Option<Rc<Loans>>;
    /// The listener or the method in this row can also be called as `callback`.
    fn offer(&self, row: u64, callback: FlatCallback);
}

/// A part of the lane, which the host keeps for as long as this lives.
#[repr(C)]
#[derive(Debug)]
pub struct Held<T> {
    /// Null only on its way across.
    part: *const T,
    release: unsafe extern "C" fn(part: *const T),
}

frozen!(Held<Slot>, 16, part @ 0, release @ 8);

impl<T> Held<T> {
    /// # Safety
    /// `Owner` is a `T`, or is `repr(C)` and begins with one.
    unsafe fn new<Owner>(owner: Option<Rc<Owner>>) -> Self {
        unsafe extern "C" fn release<T, Owner>(part: *const T) {
            // SAFETY: the pointer came from `into_raw` below, and is released once.
            let owner = (!part.is_null()).then(|| unsafe { Rc::from_raw(part.cast::<Owner>()) });
            crate::guard::drop_guarded(owner);
        }
        Self {
            part: owner.map_or(ptr::null(), |owner| Rc::into_raw(owner).cast()),
            release: release::<T, Owner>,
        }
    }

    fn into_option(self) -> Option<Self> {
        (!self.part.is_null()).then_some(self)
    }
}

impl<T> Deref for Held<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: none that is null leaves this module, and the host keeps it until `release`.
        unsafe { &*self.part }
    }
}

impl<T> Drop for Held<T> {
    fn drop(&mut self) {
        // SAFETY: `release` was made for this pointer, which is never used again.
        unsafe { (self.release)(self.part) }
    }
}

/// The table `plugyard.lane/2` of a port. Each function takes the port's `data`.
///
/// It has no description by `abi_stable`, whose check would be linked into every plugin. Its name
/// stands for its layout, and for that of all that it leads to: a change to any `frozen!` line in
/// this module needs a new name.
#[repr(C)]
#[derive(Debug)]
struct LaneTable {
    slot: unsafe extern "C" fn(data: *mut c_void, item: u32) -> Held<Slot>,
    outlet: unsafe extern "C" fn(data: *mut c_void, item: u32) -> Held<Outlet>,
    loans: unsafe extern "C" fn(data: *mut c_void) -> Held<Loans>,
    offer: unsafe extern "C" fn(data: *mut c_void, row: u64, callback: FlatCallback),
}

frozen!(LaneTable, 32, slot @ 0, outlet @ 8, loans @ 16, offer @ 24);

pub(crate) const NAME: &str = "plugyard.lane/2";

/// Answers a port's `table` for endpoints of type `E`.
pub(crate) extern "C" fn table_of<E: LaneEndpoint>(name: Bytes<'_>) -> Table {
    /// # Safety
    /// `data` is a live `E`, and `Owner` is as [`Held::new`] needs it.
    unsafe fn hand_out<E, T, Owner>(
        data: *mut c_void,
        get: impl FnOnce(&E) -> Option<Rc<Owner>>,
    ) -> Held<T> {
        // SAFETY: the caller's promise.
        let endpoint = unsafe { &*data.cast::<E>() };
        let owner = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| get(endpoint)));
        // SAFETY: the caller's promise.
        unsafe { Held::new(owner.ok().flatten()) }
    }
    unsafe extern "C" fn slot<E: LaneEndpoint>(data: *mut c_void, item: u32) -> Held<Slot> {
        // SAFETY: `Lane` passes its port's data, and an `OwnedSlot` begins with its slot.
        unsafe { hand_out(data, |endpoint: &E| endpoint.slot(item)) }
    }
    unsafe extern "C" fn outlet<E: LaneEndpoint>(data: *mut c_void, item: u32) -> Held<Outlet> {
        // SAFETY: `Lane` passes its port's data, and an `OwnedOutlet` begins with its outlet.
        unsafe { hand_out(data, |endpoint: &E| endpoint.outlet(item)) }
    }
    unsafe extern "C" fn loans<E: LaneEndpoint>(data: *mut c_void) -> Held<Loans> {
        // SAFETY: `Lane` passes its port's data.
        unsafe { hand_out(data, E::loans) }
    }
    unsafe extern "C" fn offer<E: LaneEndpoint>(
        data: *mut c_void,
        row: u64,
        callback: FlatCallback,
    ) {
        // SAFETY: `Lane` passes its port's data.
        let endpoint = unsafe { &*data.cast::<E>() };
        // After a panic the row is called by its payload.
        drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            endpoint.offer(row, callback)
        })));
    }
    let table = const {
        &LaneTable { slot: slot::<E>, outlet: outlet::<E>, loans: loans::<E>, offer: offer::<E> }
    };
    if name.get() == NAME.as_bytes() { Table::undescribed(table) } else { Table::ABSENT }
}

/// The lane of a port, as its plugin sees it.
#[derive(Clone, Copy, Debug)]
pub struct Lane<'port> {
    data: *mut c_void,
    table: NonNull<LaneTable>,
    port: PhantomData<&'port ()>,
}

impl Lane<'_> {
    /// # Safety
    /// `table` is what the port of `data` has given for [`NAME`], and that port outlives the lane.
    pub(crate) unsafe fn new(data: *mut c_void, table: &Table) -> Option<Self> {
        Some(Self { data, table: table.functions()?.cast(), port: PhantomData })
    }

    /// See [`LaneEndpoint::slot`].
    pub fn slot(self, item: u32) -> Option<Held<Slot>> {
        // SAFETY: the table is a static of the host, and was made for `data`.
        unsafe { (self.table.as_ref().slot)(self.data, item) }.into_option()
    }

    /// See [`LaneEndpoint::outlet`].
    pub fn outlet(self, item: u32) -> Option<Held<Outlet>> {
        // SAFETY: as above.
        unsafe { (self.table.as_ref().outlet)(self.data, item) }.into_option()
    }

    /// See [`LaneEndpoint::offer`].
    pub fn offer(self, row: u64, callback: FlatCallback) {
        // SAFETY: as above.
        unsafe { (self.table.as_ref().offer)(self.data, row, callback) }
    }

    /// See [`LaneEndpoint::loans`].
    pub fn loans(self) -> Option<Held<Loans>> {
        // SAFETY: as above.
        unsafe { (self.table.as_ref().loans)(self.data) }.into_option()
    }
}

/// What the host wants done after each use of a slot or an outlet, if anything.
#[repr(transparent)]
#[derive(Debug)]
struct FollowUp(Option<Box<Callback>>);

impl FollowUp {
    #[inline(always)]
    fn run(&self) {
        #[inline(never)]
        fn call(callback: &Callback) {
            // There is nobody to tell of a failure.
            let _ = Buffer::default().fill(0, |reply| callback.call(&[], reply));
        }
        self.0.as_deref().into_iter().for_each(call);
    }
}
