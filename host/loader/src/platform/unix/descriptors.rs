//! Hands open sockets and files to and from plugins, in this process or another.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
pub use std::os::fd::OwnedFd as Descriptor;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, RawFd};

use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, recvmsg, sendmsg,
};

use super::ipc::Stream;
use crate::platform::backend::system::{RECEIVE_FLAGS, SEND_FLAGS};
use crate::platform::linker;

/// A duplicate of the descriptor that a plugin lends by its number.
pub fn duplicate(number: i64) -> io::Result<Descriptor> {
    let number = RawFd::try_from(number).map_err(|_| io::ErrorKind::InvalidInput)?;
    // SAFETY: `fcntl` accepts any number. The duplicate stays clear of the standard streams.
    let duplicate = unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3) };
    if duplicate < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it has just been opened, and nothing else owns it.
    let duplicate = unsafe { Descriptor::from_raw_fd(duplicate) };
    linker::forget_socket(duplicate.as_raw_fd());
    Ok(duplicate)
}

/// The number by which a plugin takes the descriptor over.
pub fn give_away(descriptor: Descriptor) -> i64 {
    descriptor.into_raw_fd().into()
}

/// Sends one byte, and with it a duplicate of the descriptor if there is one.
pub fn send(stream: &Stream, descriptor: Option<&Descriptor>) -> io::Result<()> {
    let descriptors = Vec::from_iter(descriptor.map(AsFd::as_fd));
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
    }
    retry_on_intr(|| sendmsg(stream, &[IoSlice::new(&[0])], &mut control, SEND_FLAGS))?;
    Ok(())
}

/// Receives what [`send`] has sent.
pub fn receive(stream: &Stream) -> io::Result<Option<Descriptor>> {
    let (mut byte, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut data = [IoSliceMut::new(&mut byte)];
    let received = retry_on_intr(|| recvmsg(stream, &mut data, &mut control, RECEIVE_FLAGS))?;
    if received.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    // The kernel leaves out a descriptor that the process has no room for.
    if received.flags.contains(ReturnFlags::CTRUNC) {
        return Err(io::Error::from_raw_os_error(libc::EMFILE));
    }
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    // Not every system has a flag for that.
    descriptor.iter().try_for_each(|own| fcntl_setfd(own, FdFlags::CLOEXEC))?;
    Ok(descriptor)
}

/// Makes `pipe` the standard error of this process, and returns what that was.
pub(crate) fn replace_stderr(pipe: io::PipeWriter) -> io::Result<std::fs::File> {
    let original = io::stderr().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stderr(pipe)?;
    Ok(original.into())
}
