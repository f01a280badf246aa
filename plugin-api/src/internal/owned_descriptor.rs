//! Turns a socket or a file into the number by which it crosses the boundary, and back.

#![expect(unsafe_code, reason = "a descriptor crosses the boundary as its number")]

use plugyard_protocol::messages::{DescriptorRequest, Request};

use super::host_link::HostLink;
use crate::{Descriptor, Error, ErrorKind};

/// The hidden half of [`Descriptor`].
pub trait Numbered: Sized {
    /// The number by which the host can duplicate it.
    fn number(&self) -> i64;

    /// `None` if it is of another kind, in which case it is closed.
    ///
    /// # Safety
    /// The number is that of an open descriptor, which nothing else owns.
    unsafe fn from_number(number: i64) -> Option<Self>;
}

/// Sends a `Get` or a `Take`.
pub(crate) fn receive<T: Descriptor>(
    link: HostLink<'_>,
    request: DescriptorRequest<'_>,
) -> Result<Option<T>, Error> {
    let Some(number) = link.ask(&Request::Descriptor(request))? else { return Ok(None) };
    // SAFETY: the host answers these requests with an open descriptor that it no longer owns.
    unsafe { T::from_number(number) }.map(Some).ok_or_else(|| {
        Error::new(
            ErrorKind::Mismatch,
            "a file cannot be taken as a socket, nor a socket as a file",
        )
    })
}

#[cfg(unix)]
mod unix {
    use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

    impl<T: AsFd + From<OwnedFd>> super::Numbered for T {
        fn number(&self) -> i64 {
            self.as_fd().as_raw_fd().into()
        }

        unsafe fn from_number(number: i64) -> Option<Self> {
            // SAFETY: the caller's promise.
            Some(unsafe { OwnedFd::from_raw_fd(number.try_into().ok()?) }.into())
        }
    }
}

/// The number is twice the handle, plus one if it is not a socket.
#[cfg(windows)]
mod windows {
    use std::fs::File;
    use std::net::{TcpListener, TcpStream, UdpSocket};
    use std::os::windows::io::{
        AsRawHandle, AsRawSocket, FromRawHandle, FromRawSocket, OwnedHandle, OwnedSocket,
    };

    /// # Safety
    /// As for `from_number`.
    unsafe fn take(number: i64) -> Result<OwnedSocket, OwnedHandle> {
        // SAFETY: the caller's promise.
        unsafe {
            match number & 1 {
                0 => Ok(OwnedSocket::from_raw_socket((number >> 1) as _)),
                _ => Err(OwnedHandle::from_raw_handle(std::ptr::without_provenance_mut(
                    (number >> 1) as _,
                ))),
            }
        }
    }

    macro_rules! sockets {
        ($($socket:ty),*) => {$(
            impl super::Numbered for $socket {
                fn number(&self) -> i64 {
                    (self.as_raw_socket() as i64) << 1
                }

                unsafe fn from_number(number: i64) -> Option<Self> {
                    // SAFETY: the caller's promise.
                    unsafe { take(number) }.ok().map(Self::from)
                }
            }
        )*};
    }

    sockets!(TcpListener, TcpStream, UdpSocket, OwnedSocket);

    impl super::Numbered for File {
        fn number(&self) -> i64 {
            (self.as_raw_handle().addr() as i64) << 1 | 1
        }

        unsafe fn from_number(number: i64) -> Option<Self> {
            // SAFETY: the caller's promise.
            unsafe { take(number) }.err().map(Self::from)
        }
    }
}
