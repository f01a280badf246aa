//! Bytes that cross the boundary. They are either borrowed for reading, or written into the receiver's own
//! memory.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::{fmt, ptr, slice};

use abi_stable::StableAbi;

/// A `&[u8]` with a fixed layout. Valid until the function that was given it returns.
#[repr(C)]
#[derive(Clone, Copy, Debug, StableAbi)]
pub struct Bytes<'a> {
    data: *const u8,
    len: usize,
    borrow: PhantomData<&'a u8>,
}

frozen!(Bytes<'_>, 16, data @ 0, len @ 8);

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

frozen!(Sink<'_>, 48, data @ 0, len @ 8, capacity @ 16, limit @ 24, owner @ 32, grow @ 40);

impl Sink<'_> {
    /// Appends all of `parts`, or nothing if they would pass the limit. Returns whether it did.
    #[inline(always)]
    #[must_use]
    pub fn push<const N: usize>(&mut self, parts: [&[u8]; N]) -> bool {
        let additional = parts.iter().fold(0usize, |sum, part| sum.saturating_add(part.len()));
        if additional > self.capacity - self.len {
            std::hint::cold_path();
            // SAFETY: `grow` was made for this sink, by the owner of its memory.
            if !unsafe { (self.grow)(ptr::from_mut(self).cast(), additional) } {
                return false;
            }
        }
        let (data, mut len) = (self.data, self.len);
        for part in parts {
            // SAFETY: there is room, and the buffer is borrowed mutably, so `part` lies elsewhere.
            unsafe { ptr::copy_nonoverlapping(part.as_ptr(), data.add(len), part.len()) };
            len += part.len();
        }
        self.len = len;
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
    #[inline]
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Replaces whatever was written with `message`, as the reply of a call that failed.
    #[cold]
    pub fn fail(&mut self, message: &str) {
        self.len = 0;
        // A message cut short is better than none, and a refusal leaves the reply empty.
        let _ = self.push([&message.as_bytes()[..message.floor_char_boundary(self.limit)]]);
    }
}

const INLINE: usize = 64;

/// Owned bytes, which the other side can fill. A short payload needs no allocation.
///
/// Not a `SmallVec`, whose length moves with its storage: that costs each call several nanoseconds.
pub struct Buffer {
    len: usize,
    /// Used as bare storage, in place of `inline`, once it has any capacity.
    heap: Vec<u8>,
    inline: [MaybeUninit<u8>; INLINE],
}

impl Buffer {
    /// Replaces the contents with what `write` puts into the sink, up to `limit` bytes.
    #[inline(always)]
    pub fn fill<T>(&mut self, limit: usize, write: impl FnOnce(&mut Sink<'_>) -> T) -> T {
        let Self { len, heap, inline } = self;
        let (data, capacity) = match heap.capacity() {
            0 => (inline.as_mut_ptr().cast(), INLINE),
            capacity => (heap.as_mut_ptr(), capacity),
        };
        let (capacity, owner) = (capacity.min(limit), ptr::from_mut(heap).cast());
        let mut sink = Sink { data, len: 0, capacity, limit, owner, grow, borrow: PhantomData };
        *len = 0;
        let outcome = write(&mut sink);
        // It is still this buffer's sink: `write` must accept any lifetime, so it has no other to
        // swap it with.
        *len = sink.len;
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
    let mut larger = Vec::new();
    // With room to spare, so that a number after a large argument does not have it copied again.
    let needed = (sink.len + additional).saturating_add(INLINE);
    let capacity = needed.max(sink.capacity.saturating_mul(2)).min(sink.limit);
    if larger.try_reserve_exact(capacity).is_err() {
        return false;
    }
    larger.extend_from_slice(sink.written());
    // SAFETY: `fill` lent its vector to the sink.
    let heap = unsafe { &mut *sink.owner.cast::<Vec<u8>>() };
    *heap = larger;
    (sink.data, sink.capacity) = (heap.as_mut_ptr(), capacity);
    true
}

impl Default for Buffer {
    #[inline]
    fn default() -> Self {
        Self { len: 0, heap: Vec::new(), inline: [MaybeUninit::uninit(); INLINE] }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let data = if self.heap.capacity() == 0 {
            self.inline.as_ptr().cast()
        } else {
            self.heap.as_ptr()
        };
        // SAFETY: a sink has written `len` bytes there.
        unsafe { slice::from_raw_parts(data, self.len) }
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        let mut buffer = Self::default();
        assert!(buffer.fill(usize::MAX, |sink| sink.push([bytes])), "out of memory");
        buffer
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        Self::from(&**self)
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sink_grows_up_to_its_limit_and_keeps_what_it_has() {
        let mut buffer = Buffer::default();
        buffer.fill(200, |sink| {
            assert!(sink.push([&[1; 50]]));
            assert!(sink.push([&[2; 100], &[2; 50]]));
            assert!(!sink.push([&[3]]));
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
