//! The port through which a feature calls the host.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr;

use abi_stable::StableAbi;

use crate::callback::drop_box;
use crate::lane::{self, Lane, LaneEndpoint};
use crate::{Bytes, Callback, Job, Sink, Status, Table, Writer, guard};

/// What stands behind a [`Port`]. Each method answers the port's method of the same name.
pub trait Endpoint: 'static {
    /// See [`Port::dispatch`].
    fn dispatch(
        &self,
        item: u32,
        arguments: Writer<'_>,
        done: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status;

    /// See [`Port::call`].
    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status;

    /// See [`Port::request`].
    fn request(&self, message: &[u8], callback: Option<Callback>, reply: &mut Sink<'_>) -> Status;

    /// See [`Port::spawn`].
    fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status;
}

/// An owned connection to the host, for use on the thread that received it.
///
/// It may outlive its feature and even the host; its calls then fail.
#[repr(C)]
#[derive(Debug, StableAbi)]
pub struct Port {
    data: *mut c_void,
    table: &'static PortTable,
}

frozen!(Port, 16, data @ 0, table @ 8);

/// A callback passed by pointer now belongs to the callee. Null stands for none.
#[repr(C)]
#[derive(Debug, StableAbi)]
struct PortTable {
    dispatch: unsafe extern "C" fn(
        data: *mut c_void,
        item: u32,
        arguments: Writer<'_>,
        done: *const Callback,
        reply: &mut Sink<'_>,
    ) -> Status,
    call: unsafe extern "C" fn(
        data: *mut c_void,
        item: u32,
        arguments: Bytes<'_>,
        reply: &mut Sink<'_>,
    ) -> Status,
    request: unsafe extern "C" fn(
        data: *mut c_void,
        message: Bytes<'_>,
        callback: *const Callback,
        reply: &mut Sink<'_>,
    ) -> Status,
    spawn: unsafe extern "C" fn(data: *mut c_void, job: Job, reply: &mut Sink<'_>) -> Status,
    /// Further abilities of the host, by revisioned name.
    table: extern "C" fn(name: Bytes<'_>) -> Table,
    drop: unsafe extern "C" fn(data: *mut c_void),
}

frozen!(PortTable, 48, dispatch @ 0, call @ 8, request @ 16, spawn @ 24, table @ 32, drop @ 40);

impl Port {
    /// A port that `endpoint` answers, behind the panic guard.
    pub fn new<E: Endpoint>(endpoint: E) -> Self {
        Self { data: Box::into_raw(Box::new(endpoint)).cast(), table: Answers::<E>::TABLE }
    }

    /// The same, with a lane.
    pub fn with_lane<E: LaneEndpoint>(endpoint: E) -> Self {
        let table = const { &PortTable { table: lane::table_of::<E>, ..*Answers::<E>::TABLE } };
        Self { data: Box::into_raw(Box::new(endpoint)).cast(), table }
    }

    /// Its lane, if it has one.
    pub fn lane(&self) -> Option<Lane<'_>> {
        // SAFETY: the table comes from this port, which the lane borrows.
        unsafe { Lane::new(self.data, &(self.table.table)(lane::NAME.as_bytes().into())) }
    }

    /// Queues the event `item`. `done` is called after its last listener.
    #[inline]
    pub fn dispatch(
        &self,
        item: u32,
        arguments: Writer<'_>,
        done: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status {
        // SAFETY: the table was made for `data`, and takes `done`.
        give(done, |done| unsafe { (self.table.dispatch)(self.data, item, arguments, done, reply) })
    }

    /// Calls the method or handler `item` and waits for its result.
    #[inline]
    pub fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        // SAFETY: the table was made for `data`.
        unsafe { (self.table.call)(self.data, item, arguments.into(), reply) }
    }

    /// Asks for anything that is not on a hot path. `message` says what `callback` is for.
    pub fn request(
        &self,
        message: &[u8],
        callback: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status {
        // SAFETY: the table was made for `data`, and takes `callback`.
        give(callback, |callback| unsafe {
            (self.table.request)(self.data, message.into(), callback, reply)
        })
    }

    /// Runs `job` on a thread of its own. The reply is the task's number.
    pub fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status {
        // SAFETY: the table was made for `data`.
        unsafe { (self.table.spawn)(self.data, job, reply) }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: the table was made for `data`, which is never used again.
        unsafe { (self.table.drop)(self.data) }
    }
}

/// A [`Port`] for any thread.
#[repr(transparent)]
#[derive(Debug, StableAbi)]
pub struct SharedPort(Port);

// SAFETY: the only constructor demands a `Send + Sync` endpoint.
unsafe impl Send for SharedPort {}
// SAFETY: as above. A callback handed to the endpoint is `!Send`, so it cannot leave its thread.
unsafe impl Sync for SharedPort {}

impl SharedPort {
    /// A port that `endpoint` answers, behind the panic guard.
    pub fn new(endpoint: impl Endpoint + Send + Sync) -> Self {
        Self(Port::new(endpoint))
    }
}

impl Deref for SharedPort {
    type Target = Port;

    #[inline]
    fn deref(&self) -> &Port {
        &self.0
    }
}

/// Hands `callback` to a function that moves it out through [`take`].
#[inline]
fn give(callback: Option<Callback>, to: impl FnOnce(*const Callback) -> Status) -> Status {
    let callback = callback.map(std::mem::ManuallyDrop::new);
    to(callback.as_deref().map_or(ptr::null(), ptr::from_ref))
}

/// # Safety
/// `callback` came from [`give`], and is taken once.
#[inline]
unsafe fn take(callback: *const Callback) -> Option<Callback> {
    // SAFETY: the caller's promise.
    (!callback.is_null()).then(|| unsafe { callback.read() })
}

/// The table for endpoints of type `E`. Each function needs `data` to be a live `Box<E>`.
struct Answers<E>(PhantomData<E>);

impl<E: Endpoint> Answers<E> {
    const TABLE: &'static PortTable = &PortTable {
        dispatch: Self::dispatch,
        call: Self::call,
        request: Self::request,
        spawn: Self::spawn,
        table: no_table,
        drop: drop_box::<E>,
    };

    unsafe extern "C" fn dispatch(
        data: *mut c_void,
        item: u32,
        arguments: Writer<'_>,
        done: *const Callback,
        reply: &mut Sink<'_>,
    ) -> Status {
        // SAFETY: `Port::dispatch` passes its own data, and gives `done`.
        let (endpoint, done) = unsafe { (&*data.cast::<E>(), take(done)) };
        guard(reply, |reply| endpoint.dispatch(item, arguments, done, reply))
    }

    unsafe extern "C" fn call(
        data: *mut c_void,
        item: u32,
        arguments: Bytes<'_>,
        reply: &mut Sink<'_>,
    ) -> Status {
        // SAFETY: `Port::call` passes its own data.
        let endpoint = unsafe { &*data.cast::<E>() };
        guard(reply, |reply| endpoint.call(item, arguments.get(), reply))
    }

    unsafe extern "C" fn request(
        data: *mut c_void,
        message: Bytes<'_>,
        callback: *const Callback,
        reply: &mut Sink<'_>,
    ) -> Status {
        // SAFETY: `Port::request` passes its own data, and gives `callback`.
        let (endpoint, callback) = unsafe { (&*data.cast::<E>(), take(callback)) };
        guard(reply, |reply| endpoint.request(message.get(), callback, reply))
    }

    unsafe extern "C" fn spawn(data: *mut c_void, job: Job, reply: &mut Sink<'_>) -> Status {
        // SAFETY: `Port::spawn` passes its own data.
        let endpoint = unsafe { &*data.cast::<E>() };
        guard(reply, |reply| endpoint.spawn(job, reply))
    }
}

extern "C" fn no_table(_name: Bytes<'_>) -> Table {
    Table::ABSENT
}
