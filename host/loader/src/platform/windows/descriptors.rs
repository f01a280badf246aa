//! Hands open sockets and files to and from plugins, in this process or another.
//!
//! A plugin knows each by twice its handle, plus one if it is not a socket.

use std::io::{self, Read, Write};
use std::os::windows::io::{
    AsRawHandle, AsRawSocket, BorrowedHandle, BorrowedSocket, FromRawSocket, IntoRawHandle,
    IntoRawSocket, OwnedHandle, OwnedSocket,
};
use std::{ptr, slice};

use windows_sys::Win32::Foundation::{
    DUPLICATE_SAME_ACCESS, DuplicateHandle, HANDLE_FLAG_INHERIT, SetHandleInformation,
};
use windows_sys::Win32::Networking::WinSock::{
    FROM_PROTOCOL_INFO as AS_GIVEN, INVALID_SOCKET, WSA_FLAG_NO_HANDLE_INHERIT,
    WSA_FLAG_OVERLAPPED, WSADuplicateSocketW, WSAPROTOCOL_INFOW, WSASocketW,
};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, PROCESS_DUP_HANDLE};

use super::ipc::Stream;
use super::{check, open_process, own};

/// What a message of [`send`] begins with.
const NONE: u8 = 0;
const SOCKET: u8 = 1;
const HANDLE: u8 = 2;

/// An open socket or file.
#[derive(Debug)]
pub struct Descriptor(Kind);

#[derive(Debug)]
enum Kind {
    Socket(OwnedSocket),
    Handle(OwnedHandle),
}

impl Kind {
    /// A duplicate of a socket can be inherited, whatever it was opened with. Any child would then hold the port.
    fn socket(duplicate: OwnedSocket) -> Self {
        let handle = ptr::without_provenance_mut(duplicate.as_raw_socket() as usize);
        // SAFETY: a socket is a handle, and this one is open.
        unsafe { SetHandleInformation(handle, HANDLE_FLAG_INHERIT, 0) };
        Self::Socket(duplicate)
    }
}

impl Descriptor {
    /// Another that leads to the same.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self(match &self.0 {
            Kind::Socket(socket) => Kind::socket(socket.try_clone()?),
            Kind::Handle(handle) => Kind::Handle(handle.try_clone()?),
        }))
    }
}

/// A duplicate of the descriptor that a plugin lends by its number.
pub fn duplicate(number: i64) -> io::Result<Descriptor> {
    let raw = usize::try_from(number >> 1).map_err(|_| io::ErrorKind::InvalidInput)?;
    // SAFETY: each is only passed to a function that duplicates it, and that accepts any number.
    let kind = unsafe {
        match number & 1 {
            0 => Kind::socket(BorrowedSocket::borrow_raw(raw as u64).try_clone_to_owned()?),
            _ => Kind::Handle(
                BorrowedHandle::borrow_raw(ptr::without_provenance_mut(raw))
                    .try_clone_to_owned()?,
            ),
        }
    };
    Ok(Descriptor(kind))
}

/// The number by which a plugin takes the descriptor over.
pub fn give_away(descriptor: Descriptor) -> i64 {
    match descriptor.0 {
        Kind::Socket(socket) => (socket.into_raw_socket() as i64) << 1,
        Kind::Handle(handle) => (handle.into_raw_handle().addr() as i64) << 1 | 1,
    }
}

/// Sends a duplicate of the descriptor, or the lack of one.
pub fn send(mut stream: &Stream, descriptor: Option<&Descriptor>) -> io::Result<()> {
    let message = match descriptor.map(|own| describe(&own.0, stream.peer_id())) {
        Some(Ok(message)) => message,
        // The peer waits for a message in any case.
        none => return stream.write_all(&[NONE]).and(none.transpose().map(drop)),
    };
    stream.write_all(&message)?;
    // A socket has to stay open until the peer has opened its own.
    stream.read_exact(&mut [0])
}

/// The message by which the process `peer` gets a duplicate.
fn describe(descriptor: &Kind, peer: u32) -> io::Result<Vec<u8>> {
    match descriptor {
        Kind::Socket(socket) => {
            let mut info = WSAPROTOCOL_INFOW::default();
            // SAFETY: the socket is open, and `info` is a place for its description.
            let status = unsafe {
                WSADuplicateSocketW(socket.as_raw_socket() as usize, peer, &raw mut info)
            };
            check((status == 0).into())?;
            Ok([&[SOCKET][..], bytes_of(&mut info)].concat())
        }
        Kind::Handle(handle) => {
            let (peer, mut theirs) = (open_process(peer, PROCESS_DUP_HANDLE)?, ptr::null_mut());
            let (handle, peer) = (handle.as_raw_handle(), peer.as_raw_handle());
            // SAFETY: both handles are open.
            check(unsafe {
                DuplicateHandle(
                    GetCurrentProcess(),
                    handle,
                    peer,
                    &raw mut theirs,
                    0,
                    0,
                    DUPLICATE_SAME_ACCESS,
                )
            })?;
            Ok([&[HANDLE][..], &theirs.addr().to_le_bytes()].concat())
        }
    }
}

/// Receives what [`send`] has sent.
pub fn receive(mut stream: &Stream) -> io::Result<Option<Descriptor>> {
    let mut kind = [NONE];
    stream.read_exact(&mut kind)?;
    let descriptor = match kind {
        [NONE] => return Ok(None),
        [SOCKET] => {
            let (mut info, flags) =
                (WSAPROTOCOL_INFOW::default(), WSA_FLAG_OVERLAPPED | WSA_FLAG_NO_HANDLE_INHERIT);
            stream.read_exact(bytes_of(&mut info))?;
            // SAFETY: the system checks the description.
            let socket =
                unsafe { WSASocketW(AS_GIVEN, AS_GIVEN, AS_GIVEN, &raw const info, 0, flags) };
            // SAFETY: it is open and new.
            let take = |()| Kind::socket(unsafe { OwnedSocket::from_raw_socket(socket as u64) });
            check((socket != INVALID_SOCKET).into()).map(take)
        }
        [HANDLE] => {
            let mut number = [0; _];
            stream.read_exact(&mut number)?;
            // SAFETY: the peer is this same program, and has just made the handle for this process.
            unsafe { own(ptr::without_provenance_mut(usize::from_le_bytes(number))) }
                .map(Kind::Handle)
        }
        _ => return Err(io::ErrorKind::InvalidData.into()),
    };
    stream.write_all(&[0])?;
    Ok(Some(Descriptor(descriptor?)))
}

fn bytes_of(info: &mut WSAPROTOCOL_INFOW) -> &mut [u8] {
    // SAFETY: it is made of integers, with no padding.
    unsafe { slice::from_raw_parts_mut(ptr::from_mut(info).cast(), size_of_val(info)) }
}

/// Makes `pipe` the standard error of this process, and returns what that was.
pub(crate) fn replace_stderr(pipe: io::PipeWriter) -> io::Result<std::fs::File> {
    use std::os::windows::io::{AsHandle, IntoRawHandle};

    use windows_sys::Win32::System::Console::{STD_ERROR_HANDLE, SetStdHandle};

    let original = io::stderr().as_handle().try_clone_to_owned()?;
    // SAFETY: the handle is open, and is never closed.
    super::check(unsafe { SetStdHandle(STD_ERROR_HANDLE, pipe.into_raw_handle()) })?;
    Ok(original.into())
}
