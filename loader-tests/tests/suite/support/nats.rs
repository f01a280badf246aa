//! A real `nats-server` on loopback.

use std::fs::{self, File};
use std::process::{Child, Command};

use super::{Pid, Signal, Yard, kill_process, wait_until};

/// Killed when dropped.
pub(crate) struct NatsServer {
    child: Child,
    pub(crate) port: String,
}

impl NatsServer {
    /// Port -1 picks a free one. Clients need the token `secret`.
    pub(crate) fn start(yard: &Yard, port: &str) -> Self {
        Self::with_config(yard, port, "authorization { token: secret }")
    }

    pub(crate) fn with_config(yard: &Yard, port: &str, config: &str) -> Self {
        let (log, path) = (yard.path("nats.log"), std::env::var("PATH").unwrap() + ":/usr/sbin");
        fs::write(yard.path("nats.conf"), config).unwrap();
        let mut command = Command::new("nats-server");
        command.env("PATH", path).args(["--addr", "127.0.0.1", "--port", port, "-c", "nats.conf"]);
        let child = command.current_dir(yard.path("")).stderr(File::create(&log).unwrap()).spawn();
        let mut server = Self { child: child.unwrap(), port: String::new() };
        let read = || fs::read_to_string(&log).unwrap();
        wait_until(|| read().contains("Server is ready"), read);
        let log = read();
        let (_, rest) = log.split_once("connections on 127.0.0.1:").unwrap();
        rest.lines().next().unwrap().clone_into(&mut server.port);
        server
    }

    pub(crate) fn freeze(&self) {
        kill_process(Pid::from_child(&self.child), Signal::STOP).unwrap();
        // Each of its threads goes on until the signal has reached it.
        let has_stopped = |task: fs::DirEntry| {
            fs::read_to_string(task.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        };
        let tasks = || fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().flatten();
        wait_until(|| tasks().all(has_stopped), String::new);
    }

    /// The command that runs one environment of the yard's application on this server.
    pub(crate) fn host(&self, yard: &Yard, environment: &str) -> Command {
        yard.command(&format!(
            "run plugins --env {environment} --nats nats://secret@127.0.0.1:{}",
            self.port
        ))
    }
}

impl Drop for NatsServer {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}
