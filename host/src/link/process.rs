//! A child process of the host: this same program, which connects back and never outlives it.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, bounded, select};
use rustix::io::retry_on_intr;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, getppid, waitid};

/// How long a child has to tidy up after its connection is closed.
const EXIT_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Child {
    /// Reaped only when this is dropped, so its id cannot come to mean another process.
    process: process::Child,
    listener: UnixListener,
    /// How it ended, once it has.
    ending: Arc<OnceLock<String>>,
    /// Disconnects when it has.
    running: Receiver<()>,
}

impl Child {
    /// Runs `plugyard SUBCOMMAND ADDRESS`, and returns it with its first connection. Each later one
    /// is given to `serve`, and its end to `on_exit`, both on other threads.
    ///
    /// The kernel kills the child when the calling thread ends, so that must outlive it.
    pub(crate) fn spawn(
        subcommand: &str,
        patience: Duration,
        serve: impl Fn(UnixStream) + Clone + Send + 'static,
        on_exit: impl FnOnce() + Send + 'static,
    ) -> io::Result<(Self, UnixStream)> {
        let (address, listener) = listen_privately()?;
        // The link leads to this very build, even after the file has been upgraded.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("plugyard").args([subcommand, &address]).stdin(Stdio::null());
        // In a group of its own, Ctrl-C passes it by, and the host stops it in order.
        let process = command.process_group(0).spawn()?;
        let pid = Pid::from_child(&process);
        let ((is_running, running), (connected, first)) = (bounded(0), bounded(1));
        let child = Self { process, listener, ending: Arc::default(), running };

        let ending = child.ending.clone();
        thread::Builder::new().name("reaper".to_owned()).spawn(move || {
            // `kill` may have given a better reason.
            drop(ending.set(wait_for_exit(pid)));
            drop(is_running);
            on_exit();
        })?;
        let listener = child.listener.try_clone()?;
        thread::Builder::new().name("link".to_owned()).spawn(move || {
            let mut own = connections_of(pid, &listener);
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
            default(patience) => None,
        };
        let stream = stream.ok_or_else(|| io::Error::other("it did not connect"))?;
        Ok((child, stream))
    }

    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    pub(crate) fn ending(&self) -> Option<&str> {
        self.ending.get().map(String::as_str)
    }

    /// Gives it a moment to exit, and returns how it ended.
    pub(crate) fn end(&self) -> String {
        let _ = self.running.recv_timeout(EXIT_PATIENCE);
        self.kill(None).to_owned()
    }

    /// Ends it, unless it has ended. `why` is then how it ended; otherwise the kernel says.
    pub(crate) fn kill(&self, why: Option<String>) -> &str {
        why.map(|why| self.ending.set(why));
        // It can only fail for a process that has ended.
        let _ = rustix::process::kill_process(Pid::from_child(&self.process), Signal::KILL);
        let _ = self.running.recv();
        self.ending().unwrap_or_default()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        self.end();
        drop(self.process.wait());
    }
}

/// An abstract address leaves no file behind. Anyone can connect to it, so check each peer.
pub(crate) fn listen_privately() -> io::Result<(String, UnixListener)> {
    let random = crate::random::number();
    let name = format!("plugyard-{}-{random:016x}", process::id());
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    Ok((name, listener))
}

/// The connections that the process `pid` makes, until the listener is shut down.
pub(crate) fn connections_of(
    pid: Pid,
    listener: &UnixListener,
) -> impl Iterator<Item = UnixStream> {
    let accepted = listener.incoming().map_while(|stream| match stream {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => None,
        // The process is out of descriptors, which may pass.
        other => Some(other.inspect_err(|_| thread::sleep(Duration::from_millis(100))).ok()),
    });
    accepted.flatten().filter(move |own| socket_peercred(own).is_ok_and(|peer| peer.pid == pid))
}

fn wait_for_exit(pid: Pid) -> String {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    let status = retry_on_intr(|| waitid(WaitId::Pid(pid), options)).ok().flatten();
    let signal = status.and_then(|status| status.terminating_signal());
    match (signal, status.and_then(|status| status.exit_status())) {
        (Some(signal), _) => {
            format!(
                "was ended by {}",
                signal_hook::low_level::signal_name(signal).unwrap_or("a signal")
            )
        }
        (None, Some(code)) => format!("exited with status {code}"),
        (None, None) => "has ended".to_owned(),
    }
}

/// The host, as its child sees it.
#[derive(Clone)]
pub(crate) struct Parent(SocketAddr);

impl Parent {
    /// Returns the first connection too.
    pub(crate) fn join(address: &str) -> io::Result<(Self, UnixStream)> {
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        let parent = Self(SocketAddr::from_abstract_name(address)?);
        // This also finds out whether the host died before the line above.
        let stream = parent.connect()?;
        Ok((parent, stream))
    }

    pub(crate) fn connect(&self) -> io::Result<UnixStream> {
        let stream = UnixStream::connect_addr(&self.0)?;
        if Some(socket_peercred(&stream)?.pid) != getppid() {
            return Err(io::Error::other("the socket is not that of the parent process"));
        }
        Ok(stream)
    }
}
