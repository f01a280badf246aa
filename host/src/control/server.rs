//! Accepts connections, and serves each on a thread of its own, so that none can stall another.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use plugyard_api::Error;
use rustix::fs::Mode;
use rustix::process::umask;

use super::{Address, MAX_MESSAGE, Operator, rpc};
use crate::runtime::Reach;
use crate::text::error;

const MAX_CONNECTIONS: usize = 128;

/// A client that takes this long to send a message, or reads nothing for this long, is dropped.
const PATIENCE: Duration = Duration::from_secs(300);

/// Serves until the process ends. Dropping it removes the socket's file.
#[derive(Debug)]
pub(crate) struct Server {
    _address: Address,
}

impl Server {
    /// For the start of the process, since it changes the umask for a moment.
    pub(crate) fn start(address: Address, operator: Arc<dyn Operator>) -> Result<Self, Error> {
        let usual = umask(Mode::from_raw_mode(0o177));
        let listener = UnixListener::bind(&address.socket);
        umask(usual);
        let spawn = |listener| {
            thread::Builder::new()
                .name("control".to_owned())
                .spawn(move || accept(&listener, &operator))
        };
        listener.and_then(spawn).map_err(|error| {
            error!(Failed, "the control socket {} cannot be opened: {error}\nhelp: name another with `--control PATH`", address.socket.display())
        })?;
        Ok(Self { _address: address })
    }
}

fn accept(listener: &UnixListener, operator: &Arc<dyn Operator>) {
    // Each connection holds a clone.
    let operator = &Arc::new(operator.clone());
    for stream in listener.incoming() {
        match stream {
            Ok(stream) if Arc::strong_count(operator) > MAX_CONNECTIONS => {
                drop(send(
                    &stream,
                    &rpc::refusal(&format!(
                        "the host has {MAX_CONNECTIONS} connections, which is the limit"
                    )),
                ));
            }
            Ok(stream) => {
                let operator = operator.clone();
                // A client that goes away, or that gets no thread, is no concern of the host's.
                drop(
                    thread::Builder::new()
                        .name("control".to_owned())
                        .spawn(move || serve(&stream, &**operator)),
                );
            }
            // The process is out of descriptors, which may pass.
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn serve(stream: &UnixStream, operator: &dyn Operator) -> io::Result<()> {
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut reader = BufReader::new(Timed { stream, deadline: Instant::now() });
    loop {
        let mut line = Vec::new();
        reader.get_mut().deadline = Instant::now() + PATIENCE;
        match (&mut reader).take(MAX_MESSAGE + 1).read_until(b'\n', &mut line)? as u64 {
            0 => return Ok(()),
            1..=MAX_MESSAGE if line.trim_ascii().is_empty() => {}
            1..=MAX_MESSAGE => rpc::respond(&line, Reach::All, operator)
                .map_or(Ok(()), |response| send(stream, &response))?,
            _ => {
                return send(
                    stream,
                    &rpc::refusal(&format!("a message takes at most {} MiB", MAX_MESSAGE >> 20)),
                );
            }
        }
    }
}

/// Reads until a deadline, so that a trickle of bytes cannot keep a connection for ever.
struct Timed<'a> {
    stream: &'a UnixStream,
    deadline: Instant,
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A timeout of zero is an error.
        self.stream
            .set_read_timeout(Some(self.deadline.saturating_duration_since(Instant::now())))?;
        self.stream.read(buffer)
    }
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Display) -> io::Result<()> {
    stream.write_all(format!("{message}\n").as_bytes())
}
