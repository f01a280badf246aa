//! Accepts connections, and serves each on a thread of its own, so that none can stall another.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use plugyard_cluster::Operator;
use plugyard_common::{Error, error};
use plugyard_loader::platform::ipc::{self, Listener, Stream};
use plugyard_runtime::Access;

use super::address::Address;
use crate::rpc::{self, MAX_MESSAGE};

const MAX_CONNECTIONS: usize = 128;

/// A client that takes this long to send a message, or reads nothing for this long, is dropped.
const TIMEOUT: Duration = Duration::from_secs(300);

/// Takes connections until it is dropped, and then removes the socket's file.
#[derive(Debug)]
pub struct ControlServer {
    address: Address,
    is_closed: Arc<AtomicBool>,
}

impl ControlServer {
    /// Listens at `address`.
    pub fn start(address: Address, operator: Operator) -> Result<Self, Error> {
        let (listener, operator) = (ipc::listen_at(&address.socket), Arc::new(operator));
        let is_closed = Arc::<AtomicBool>::default();
        let spawn = |listener| {
            let is_closed = is_closed.clone();
            thread::Builder::new()
                .name("control".to_owned())
                .spawn(move || accept(&listener, &operator, &is_closed))
        };
        listener.and_then(spawn).map_err(|error| {
            error!(Failed, "the control socket {} cannot be opened: {error}\nhelp: name another with `--control PATH`", address.socket.display())
        })?;
        Ok(Self { address, is_closed })
    }
}

impl Drop for ControlServer {
    /// A last connection wakes the thread.
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::Release);
        drop(ipc::connect_at(&self.address.socket));
    }
}

/// Each connection holds a clone of `operator`.
fn accept(listener: &Listener, operator: &Arc<Operator>, is_closed: &AtomicBool) {
    for stream in listener.incoming().take_while(|_| !is_closed.load(Ordering::Acquire)) {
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
                // A client that goes away, or that gets no thread, is not a concern of the host's.
                drop(
                    thread::Builder::new()
                        .name("control".to_owned())
                        .spawn(move || serve(&stream, &operator)),
                );
            }
            // The process is out of descriptors, which may pass.
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn serve(stream: &Stream, operator: &Operator) -> io::Result<()> {
    // On macOS setting a timeout fails once the client has closed its end, and then nothing waits.
    drop(stream.set_write_timeout(Some(TIMEOUT)));
    let mut reader = BufReader::new(Timed { stream, deadline: Instant::now() });
    let perform = |access, method| operator.perform(access, method, &|| !ipc::has_hung_up(stream));
    loop {
        let mut line = Vec::new();
        reader.get_mut().deadline = Instant::now() + TIMEOUT;
        match (&mut reader).take(MAX_MESSAGE + 1).read_until(b'\n', &mut line)? as u64 {
            0 => return Ok(()),
            1..=MAX_MESSAGE if line.trim_ascii().is_empty() => {}
            1..=MAX_MESSAGE => rpc::respond(&line, Access::All, &perform)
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
    stream: &'a Stream,
    deadline: Instant,
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(io::ErrorKind::TimedOut.into());
        }
        drop(self.stream.set_read_timeout(Some(left)));
        self.stream.read(buffer)
    }
}

pub(super) fn send(mut stream: &Stream, message: &impl Display) -> io::Result<()> {
    stream.write_all(format!("{message}\n").as_bytes())
}
