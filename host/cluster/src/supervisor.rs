//! Starts, watches and ends the host's child processes, both isolated plugins and environments.
//!
//! A child is this same program. It connects back, and never outlives the host. Whether it is started
//! again is for the planner's `Backoff` to say.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, bounded, select};
use plugyard_common::process::Exit;
use plugyard_common::{Error, error};
use plugyard_loader::platform::ipc::{self, Listener, Stream};
use plugyard_loader::platform::process as os;

/// How long a child has to tidy up after its connection is closed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// What a child process is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It runs the code of one plugin.
    IsolatedPlugin,
    /// It runs one environment.
    ForkedEnvironment,
}

impl Role {
    /// The child's first argument. Its second and last is the address of the host.
    pub const fn subcommand(self) -> &'static str {
        match self {
            Self::IsolatedPlugin => "isolated-plugin",
            Self::ForkedEnvironment => "forked-environment",
        }
    }
}

pub(crate) struct Child {
    process: os::OwnChild,
    listener: Listener,
    exit: Arc<OnceLock<Exit>>,
    /// Disconnects when it has ended.
    running: Receiver<()>,
}

impl Child {
    /// Starts a child, and returns it with its first connection. Each later one is given to `serve`,
    /// and its end to `on_exit`, both on other threads.
    ///
    /// A child with a `scratch` folder works there, and its standard output is thrown away.
    ///
    /// On Linux the system kills the child when the calling thread ends, so that must outlive it.
    pub(crate) fn spawn(
        role: Role,
        scratch: Option<&Path>,
        timeout: Duration,
        serve: impl Fn(Stream) + Clone + Send + 'static,
        on_exit: impl FnOnce() + Send + 'static,
    ) -> io::Result<(Self, Stream)> {
        let (address, listener) = ipc::listen_privately()?;
        // Ctrl-C does not reach it, and the host stops it in order.
        let process = os::OwnChild::spawn([role.subcommand(), &address], scratch)?;
        let ((is_running, running), (connected, first)) = (bounded(0), bounded(1));
        let child = Self { process, listener, exit: Arc::default(), running };

        let (id, exit) = (child.id(), child.exit.clone());
        thread::Builder::new().name("reaper".to_owned()).spawn(move || {
            // `kill` may have given a better reason.
            drop(exit.set(os::wait_for_exit(id)));
            drop(is_running);
            on_exit();
        })?;
        let listener = child.listener.try_clone()?;
        thread::Builder::new().name("link".to_owned()).spawn(move || {
            let mut own = connections_of(id, &listener);
            own.next().map(|stream| connected.send(stream));
            for stream in own {
                let serve = serve.clone();
                // Without a thread the stream is closed, which the child takes for an error.
                drop(thread::Builder::new().name("link".to_owned()).spawn(move || serve(stream)));
            }
        })?;
        let stream = select! {
            recv(first) -> stream => stream.ok(),
            recv(child.running) -> _ => None,
            default(timeout) => None,
        };
        let stream = stream.ok_or_else(|| io::Error::other("it did not connect\nhelp: a program that embeds a host calls `plugyard::serve_if_child()` first in `main`"))?;
        Ok((child, stream))
    }

    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    /// How it ended, once it has.
    pub(crate) fn exit(&self) -> Option<&Exit> {
        self.exit.get()
    }

    /// Gives it a moment to exit, and returns how it ended.
    pub(crate) fn end(&self) -> Exit {
        let _ = self.running.recv_timeout(EXIT_TIMEOUT);
        self.kill(None);
        self.exit().cloned().unwrap_or(Exit::Unknown)
    }

    /// Ends it, unless it has ended. `why` is then how it ended; otherwise the system says.
    pub(crate) fn kill(&self, why: Option<Exit>) {
        why.map(|why| self.exit.set(why));
        self.process.kill();
        let _ = self.running.recv();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        ipc::stop_listening(&self.listener);
        self.end();
    }
}

/// The connections that the process `id` makes, until the listener is stopped.
pub(crate) fn connections_of(id: u32, listener: &Listener) -> impl Iterator<Item = Stream> {
    let accepted =
        std::iter::repeat_with(|| ipc::accept(listener)).map_while(|stream| match stream {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => None,
            // The process is out of descriptors, which may pass.
            other => Some(other.inspect_err(|_| thread::sleep(Duration::from_millis(100))).ok()),
        });
    accepted.flatten().filter(move |own| ipc::is_peer(own, id))
}

/// The host, as its child sees it.
pub(crate) struct Parent(String);

impl Parent {
    /// Returns the first connection too.
    pub(crate) fn join(address: &str) -> Result<(Self, Stream), Error> {
        let parent = Self(address.to_owned());
        // Connecting also finds out whether the host has died before this.
        let stream = os::end_with_parent().and_then(|()| parent.connect());
        Ok((parent, stream.map_err(|error| error!(Failed, "the host cannot be reached: {error}"))?))
    }

    pub(crate) fn connect(&self) -> io::Result<Stream> {
        let stream = ipc::connect_privately(&self.0)?;
        if !ipc::is_parent(&stream) {
            return Err(io::Error::other("the socket is not that of the parent process"));
        }
        Ok(stream)
    }
}
