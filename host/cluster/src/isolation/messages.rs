//! What a host and an isolated plugin say to each other.

use std::io;
use std::path::PathBuf;

use plugyard_abi::{Buffer, Sink, Status};
use plugyard_loader::platform::ipc::Stream;
use plugyard_protocol::manifest::Manifest;
use plugyard_protocol::messages::DescriptorRequest;
use plugyard_protocol::{MAX_STATE, Raw, decode};
use plugyard_runtime::logging::LogRecord;
use plugyard_runtime::relay;
use serde::{Deserialize, Serialize};

use crate::link::{receive, send};

/// Every message but `Reply` is answered with a `Reply`. Both sides are always the same build.
#[derive(Serialize, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(super) enum Message<'a> {
    // From the host.
    /// The reply is a `Result<Schema, LoadError>`.
    Load {
        path: Raw<'a>,
        manifest: Box<Manifest>,
        copies: Option<PathBuf>,
        /// Numbered as `LevelFilter` is.
        log_level: usize,
    },
    /// A process serves one instance after another, as when a reload is rolled back.
    Setup {
        instance: u64,
        input: Raw<'a>,
    },
    Query(Raw<'a>),
    Invoke {
        callback: u64,
        input: Raw<'a>,
    },
    Forget {
        callback: u64,
    },

    // From the child.
    Use {
        instance: u64,
        operation: Operation<'a>,
    },
    /// On a connection of another thread. Each side follows it with a descriptor, or the lack of one,
    /// and then the host replies.
    Descriptor {
        instance: u64,
        request: DescriptorRequest<'a>,
    },
    /// On a connection of another thread, even from the main one, so that it never waits for the host's.
    Log(LogRecord),
    Finished {
        job: u64,
        status: u32,
        reply: Raw<'a>,
    },

    Reply {
        status: u32,
        reply: Raw<'a>,
    },
}

/// The functions of a port.
#[derive(Serialize, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(super) enum Operation<'a> {
    Dispatch { item: u32, arguments: Raw<'a>, done: Option<u64> },
    Call { item: u32, arguments: Raw<'a> },
    Request { message: Raw<'a>, callback: Option<u64> },
    Spawn { job: u64 },
}

/// Sends `message` and waits for its reply. `respond` answers what the other side asks meanwhile.
pub(super) fn ask(
    stream: &Stream,
    message: &Message<'_>,
    reply: &mut Sink<'_>,
    respond: impl Fn(Message<'_>, &mut Sink<'_>) -> Status,
) -> io::Result<Status> {
    send(stream, message)?;
    let (status, bytes) = listen(stream, respond)?;
    Ok(relay(status, &bytes, reply))
}

/// Answers messages until one is a reply.
pub(super) fn listen(
    stream: &Stream,
    respond: impl Fn(Message<'_>, &mut Sink<'_>) -> Status,
) -> io::Result<(Status, Buffer)> {
    let mut output = Buffer::default();
    loop {
        let payload = receive(stream)?;
        match decode(&payload).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))? {
            Message::Reply { status, reply } => return Ok((Status(status), reply.0.into())),
            message => {
                let Status(status) = output.fill(MAX_STATE, |output| respond(message, output));
                send(stream, &Message::Reply { status, reply: Raw(&output) })?;
            }
        }
    }
}

pub(super) fn unavailable(reply: &mut Sink<'_>, why: &str) -> Status {
    reply.fail(why);
    Status::UNAVAILABLE
}
