//! What a client has to know in order to connect, and the two lines with which a connection begins.
//!
//! The client sends its secret and its process id. The server answers with its own, so that a client
//! cannot be misled by a program that has taken over the port.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process;
use std::str::FromStr;
use std::time::{Duration, Instant};

use super::Stream;
use crate::platform::backend::process_exists;
use crate::platform::secret_bytes;

/// How long each side waits for the other's line.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_LINE: usize = 64;

/// As text, it is these four with commas between them.
#[derive(Clone, Debug)]
pub(super) struct Invitation {
    pub(super) address: SocketAddr,
    server_id: u32,
    client_secret: u128,
    server_secret: u128,
}

impl Invitation {
    pub(super) fn new(address: SocketAddr) -> io::Result<Self> {
        let [client_secret, server_secret] =
            [secret_bytes()?, secret_bytes()?].map(u128::from_le_bytes);
        Ok(Self { address, server_id: process::id(), client_secret, server_secret })
    }

    pub(super) fn connect(&self) -> io::Result<Stream> {
        // Windows takes two seconds to find that nobody listens.
        if !process_exists(self.server_id) {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        let stream = Stream::new(TcpStream::connect(self.address)?)?;
        greet(&stream, self.client_secret)?;
        match read_greeting(&stream, self.server_secret) {
            Ok(peer) => Ok(stream.with_peer(peer)),
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                Err(ErrorKind::ConnectionRefused.into())
            }
            Err(error) => Err(error),
        }
    }

    /// The server's side of `connect`.
    pub(super) fn admit(&self, stream: Stream) -> io::Result<Stream> {
        let peer = read_greeting(&stream, self.client_secret)?;
        greet(&stream, self.server_secret)?;
        Ok(stream.with_peer(peer))
    }
}

fn greet(mut stream: &Stream, secret: u128) -> io::Result<()> {
    stream.write_all(format!("{secret:032x} {}\n", process::id()).as_bytes())
}

/// Returns the peer's process id, if its line has this secret.
fn read_greeting(mut stream: &Stream, secret: u128) -> io::Result<u32> {
    let (deadline, mut line, mut byte) = (Instant::now() + TIMEOUT, String::new(), [0]);
    // By the byte, since what follows the line is not for this function.
    while byte != *b"\n" && line.len() < MAX_LINE {
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        stream.read_exact(&mut byte)?;
        line.push(byte[0].into());
    }
    stream.set_read_timeout(None)?;
    let parse = || {
        let (theirs, id) = line.trim_end().split_once(' ')?;
        // As one number, so that the time of the comparison says nothing.
        (u128::from_str_radix(theirs, 16).ok()? ^ secret == 0).then(|| id.parse().ok())?
    };
    parse().ok_or(ErrorKind::InvalidData.into())
}

impl Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, server_id, client_secret, server_secret } = self;
        write!(f, "{address},{server_id},{client_secret:032x},{server_secret:032x}")
    }
}

impl FromStr for Invitation {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let mut parts = text.split(',');
        let mut parse = || {
            Some(Self {
                address: parts
                    .next()?
                    .parse()
                    .ok()
                    .filter(|own: &SocketAddr| own.ip().is_loopback())?,
                server_id: parts.next()?.parse().ok()?,
                client_secret: u128::from_str_radix(parts.next()?, 16).ok()?,
                server_secret: u128::from_str_radix(parts.next()?, 16).ok()?,
            })
        };
        parse().ok_or_else(|| {
            io::Error::new(ErrorKind::InvalidData, "it is not the address of a host")
        })
    }
}
