//! Accepts connections, and passes on those that know the secret.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Shutdown, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, iter, thread};

use crossbeam_channel::{Receiver, Sender, unbounded};
use plugyard_common::sync::lock;

use super::Stream;
use super::invitation::Invitation;
use super::stream::{Alarm, wait_for_connection};

/// How many connections may be yet to say their secret. Past that the oldest is closed, so that silent
/// ones cannot keep the owner out.
const MAX_UNPROVEN: usize = 256;

/// It listens until the last of its clones is dropped.
#[derive(Clone, Debug)]
pub struct Listener(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    admitted: Receiver<Stream>,
    stop: Arc<Alarm>,
}

impl Listener {
    pub(super) fn new() -> io::Result<(Invitation, Self)> {
        let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_nonblocking(true)?;
        let (invitation, stop) = (Invitation::new(socket.local_addr()?)?, Arc::new(Alarm::new()?));
        let ((admit, admitted), own) = (unbounded(), (Arc::new(invitation.clone()), stop.clone()));
        thread::Builder::new()
            .name("listener".to_owned())
            .spawn(move || listen(&socket, &own.0, &own.1, &admit))?;
        Ok((invitation, Self(Arc::new(Shared { admitted, stop }))))
    }

    /// Another handle to it.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(self.clone())
    }

    /// Each connection in turn.
    pub fn incoming(&self) -> impl Iterator<Item = io::Result<Stream>> {
        iter::repeat_with(|| accept(self))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.stop.ring();
    }
}

/// The next connection.
pub fn accept(listener: &Listener) -> io::Result<Stream> {
    listener.0.admitted.recv().or(Err(io::ErrorKind::InvalidInput.into()))
}

/// Makes `accept` fail with `InvalidInput` from now on, in every thread.
pub fn stop_listening(listener: &Listener) {
    listener.0.stop.ring();
}

/// Each connection says its secret on a thread of its own, so that a silent one stalls no other.
fn listen(
    socket: &TcpListener,
    invitation: &Arc<Invitation>,
    stop: &Alarm,
    admitted: &Sender<Stream>,
) {
    let unproven = Arc::new(Mutex::new(BTreeMap::<u64, Stream>::new()));
    for number in (0..).take_while(|_| wait_for_connection(socket, stop)) {
        let accepted = socket.accept().and_then(|(socket, _)| Stream::new(socket));
        let (stream, clone) = match accepted.and_then(|own| Ok((own.try_clone()?, own))) {
            Ok(both) => both,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
            // The process is out of sockets, which may pass.
            Err(_) => {
                thread::sleep(Duration::from_millis(100));
                continue;
            }
        };
        {
            let waiting = &mut *lock(&unproven);
            waiting.insert(number, clone);
            if waiting.len() > MAX_UNPROVEN {
                drop(waiting.pop_first().map(|(_, oldest)| oldest.shutdown(Shutdown::Both)));
            }
        }
        let (invitation, admitted, unproven) =
            (invitation.clone(), admitted.clone(), unproven.clone());
        let admit = move || {
            let outcome = invitation.admit(stream);
            lock(&unproven).remove(&number);
            drop(outcome.map(|own| admitted.send(own)));
        };
        drop(thread::Builder::new().name("listener".to_owned()).spawn(admit));
    }
}
