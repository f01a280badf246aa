//! Connections between the processes of one machine.
//!
//! They are TCP on loopback, since a named pipe can neither be polled nor closed in one direction. Any
//! user can reach the port, so each side first proves that it knows a secret. That is in a file which
//! only its owner can read, or on a child's command line, which other users cannot read either.

mod invitation;
mod listener;
mod stream;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;

use invitation::Invitation;
pub use listener::{Listener, accept, stop_listening};
pub use stream::{
    Poller, Stream, has_hung_up, is_readable, receive_without_waiting, send_without_waiting,
};

use super::security;

/// Listens under a new name that leaves no file behind. The name is a secret.
pub fn listen_privately() -> io::Result<(String, Listener)> {
    let (invitation, listener) = Listener::new()?;
    Ok((invitation.to_string(), listener))
}

/// Connects to a name from [`listen_privately`].
pub fn connect_privately(name: &str) -> io::Result<Stream> {
    name.parse::<Invitation>()?.connect()
}

/// Such a name, as the topology shows it.
pub fn private_address(name: &str) -> String {
    name.parse::<Invitation>().map(|own| format!("tcp:{}", own.address)).unwrap_or_default()
}

/// Listens, and writes to `path` how to connect, for this user alone.
pub fn listen_at(path: &Path) -> io::Result<Listener> {
    let (invitation, listener) = Listener::new()?;
    // Nobody else can open it in the moment before it has its rights.
    let mut file = File::options().write(true).create_new(true).share_mode(0).open(path)?;
    security::restrict(path)?;
    writeln!(file, "{invitation}")?;
    Ok(listener)
}

/// Connects to a path from [`listen_at`].
pub fn connect_at(path: &Path) -> io::Result<Stream> {
    let invitation = read(path)?;
    // Another user could have put it there, in order to read what is sent.
    if security::is_own(path) {
        invitation.connect()
    } else {
        Err(io::ErrorKind::PermissionDenied.into())
    }
}

/// Whether the file is one that [`listen_at`] makes.
pub fn is_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|own| own.is_file()) && read(path).is_ok()
}

fn read(path: &Path) -> io::Result<Invitation> {
    io::read_to_string(File::open(path)?.take(256))?.trim_end().parse()
}

/// Two ends of one connection.
pub fn pair() -> io::Result<(Stream, Stream)> {
    let (invitation, listener) = Listener::new()?;
    Ok((invitation.connect()?, accept(&listener)?))
}

/// Whether the other end of a private connection can be taken for the process `id`.
pub fn is_peer(stream: &Stream, id: u32) -> bool {
    stream.peer_id() == id
}

/// The same for this process's parent. Only that has the secret, so it can.
pub fn is_parent(_: &Stream) -> bool {
    true
}
