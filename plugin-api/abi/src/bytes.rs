//! Bytes on their way across: borrowed for reading, or written into the receiver's own memory.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ops::Deref;
use std::{ptr, slice};

use abi_stable::StableAbi;
use smallvec::SmallVec;

/// A `&[u8]` with a fixed layout. Valid until the function that was given it returns.
#[repr(C)]
#[derive(Clone, Copy, Debug, StableAbi)]
pub struct Bytes<'a> {
    data: *const u8,
    len: usize,
    borrow: PhantomData<&'a u8>,
}

impl<'a> From<&'a [u8]> for Bytes<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self { data: bytes.as_ptr(), len: bytes.len(), borrow: PhantomData }
    }
}

impl<'a> Bytes<'a> {
    /// The slice that this was made from.
    #[inline]
    pub fn get(self) -> &'a [u8] {
        // SAFETY: the only constructor takes both parts from a `&'a [u8]`.
        unsafe { slice::from_raw_parts(self.data, self.len) }
    }
}

/// The writing end of a [`Buffer`]. The buffer's owner does all the allocating, through `grow`.
///
/// Valid on the calling thread until the function that was given it returns.
#[repr(C)]
#[derive(Debug, StableAbi)]
pub struct Sink<'a> {
    data: *mut u8,
    len: usize,
    capacity: usize,
    limit: usize,
    owner: *mut c_void,
    grow: unsafe extern "C" fn(sink: *mut c_void, additional: usize) -> bool,
    borrow: PhantomData<&'a mut u8>,
}

impl Sink<'_> {
    /// Appends `bytes`, or nothing if they would pass the limit. Returns whether it did.
    #[inline]
    #[must_use]
    pub fn push(&mut self, bytes: &[u8]) -> bool {
        if bytes.len() > self.capacity - self.len {
            // SAFETY: `grow` was made for this sink, by the owner of its memory.
            if !unsafe { (self.grow)(ptr::from_mut(self).cast(), bytes.len()) } {
                return false;
            }
        }
        // SAFETY: there is room, and the buffer is borrowed mutably, so `bytes` lie elsewhere.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.data.add(self.len), bytes.len()) };
        self.len += bytes.len();
        true
    }

    /// What has been written so far.
    #[inline]
    pub fn written(&mut self) -> &mut [u8] {
        // SAFETY: `len` only ever grows over bytes that `push` has written.
        unsafe { slice::from_raw_parts_mut(self.data, self.len) }
    }

    /// Forgets all but the first `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// The most bytes that this sink takes.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Replaces whatever was written with `message`, as the reply of a call that failed.
    #[cold]
    pub fn fail(&mut self, message: &str) {
        self.len = 0;
        // A message cut short is better than none, and a refusal leaves the reply empty.
        let _ = self.push(&message.as_bytes()[..message.floor_char_boundary(self.limit)]);
    }
}

type Storage = SmallVec<[u8; 64]>;

/// Owned bytes, which the other side can fill. A short payload needs no allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Buffer(Storage);

impl Buffer {
    /// Replaces the contents with what `write` puts into the sink, up to `limit` bytes.
    #[inline]
    pub fn fill<T>(&mut self, limit: usize, write: impl FnOnce(&mut Sink<'_>) -> T) -> T {
        self.0.clear();
        let capacity = self.0.capacity().min(limit);
        let owner = &raw mut self.0;
        // SAFETY: `owner` points at `self.0`, which only the sink touches until `write` returns.
        let data = unsafe { (*owner).as_mut_ptr() };
        let mut sink =
            Sink { data, len: 0, capacity, limit, owner: owner.cast(), grow, borrow: PhantomData };
        let outcome = write(&mut sink);
        // SAFETY: the sink has written that many bytes. It is still this buffer's sink: `write`
        // must accept any lifetime, so it has no other to swap it with.
        unsafe { (*owner).set_len(sink.len) };
        outcome
    }
}

/// Makes room for `additional` bytes, unless that passes the limit or memory runs out.
///
/// # Safety
/// `sink` points at a sink made by [`Buffer::fill`] on this side of the boundary.
unsafe extern "C" fn grow(sink: *mut c_void, additional: usize) -> bool {
    // SAFETY: the caller's promise.
    let sink = unsafe { &mut *sink.cast::<Sink<'_>>() };
    if additional > sink.limit - sink.len {
        return false;
    }
    // SAFETY: `fill` lent its storage to the sink.
    let storage = unsafe { &mut *sink.owner.cast::<Storage>() };
    // SAFETY: the sink has written that many bytes.
    unsafe { storage.set_len(sink.len) };
    let grown = storage.try_reserve(additional).is_ok();
    sink.capacity = storage.capacity().min(sink.limit);
    sink.data = storage.as_mut_ptr();
    grown
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        Self(Storage::from_slice(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sink_grows_up_to_its_limit_and_keeps_what_it_has() {
        let mut buffer = Buffer::default();
        buffer.fill(200, |sink| {
            assert!(sink.push(&[1; 50]));
            assert!(sink.push(&[2; 150]));
            assert!(!sink.push(&[3]));
        });
        assert_eq!(*buffer, [[1; 50].as_slice(), &[2; 150]].concat());
    }

    #[test]
    fn a_failure_is_cut_at_a_character() {
        let mut buffer = Buffer::default();
        buffer.fill(3, |sink| sink.fail("ééé"));
        assert_eq!(&*buffer, "é".as_bytes());
    }
}
