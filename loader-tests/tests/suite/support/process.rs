//! The `plugyard` command as a real process.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::{Value, json};

use super::{Pid, Signal, Yard, connect_at, kill_process, system, wait_until};

#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Output {
    #[track_caller]
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    #[track_caller]
    pub(crate) fn exited(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

impl Yard {
    /// The command, in this yard, with nothing of the user's in reach. Words are parted by spaces.
    pub(crate) fn command(&self, words: &str) -> Command {
        self.program(env!("CARGO_BIN_EXE_plugyard-under-test"), words)
    }

    /// The same for another program.
    pub(crate) fn program(&self, program: impl AsRef<std::ffi::OsStr>, words: &str) -> Command {
        let mut command = Command::new(program);
        command.args(words.split(' ')).current_dir(self.path("")).stdin(Stdio::null());
        system::confine(&mut command, &self.path(""));
        command.env_remove("RUST_BACKTRACE").env_remove("PLUGYARD_LOG").env("NO_COLOR", "1");
        command
    }

    #[track_caller]
    pub(crate) fn shell(&self, script: &str) -> Output {
        Output::of(Command::new("sh").args(["-ec", script]).current_dir(self.path(""))).exited(0)
    }

    pub(crate) fn cli(&self, words: &str) -> Output {
        Output::of(&mut self.command(words))
    }

    /// `plugyard run plugins`, once it has booted.
    #[track_caller]
    pub(crate) fn run(&self) -> Process {
        self.spawn(self.command("run plugins")).booted()
    }

    pub(crate) fn spawn(&self, mut command: Command) -> Process {
        let log = (0..)
            .map(|number| self.path(&format!("log{number}")))
            .find(|log| !log.exists())
            .unwrap();
        let child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let socket = system::socket_folder(&self.path("")).join(format!("{}.sock", child.id()));
        Process { socket, child, log }
    }
}

/// A host that is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    log: PathBuf,
    pub(crate) socket: PathBuf,
}

impl Process {
    #[track_caller]
    pub(crate) fn booted(self) -> Self {
        self.wait_for_log("plugyard: running ");
        self
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) {
        self.wait_until(|| self.log().contains(text));
    }

    #[track_caller]
    pub(crate) fn wait_until(&self, condition: impl FnMut() -> bool) {
        wait_until(condition, || self.log());
    }

    /// The link that follows `words` in the log.
    #[track_caller]
    pub(crate) fn link(&self, words: &str) -> String {
        let words = format!("{words} is at ");
        self.wait_for_log(&words);
        self.log().split(&words).nth(1).unwrap().lines().next().unwrap().to_owned()
    }

    /// Sends one line to the control socket, and returns the line that comes back.
    #[track_caller]
    pub(crate) fn exchange(&self, line: &str) -> Value {
        let mut stream =
            &connect_at(&self.socket).unwrap_or_else(|error| panic!("{error}\n{}", self.log()));
        stream.write_all(format!("{line}\n").as_bytes()).unwrap();
        let response =
            BufReader::new(stream).lines().next().unwrap_or_else(|| panic!("{}", self.log()));
        serde_json::from_str(&response.unwrap()).unwrap()
    }

    /// The result of a method, or null if it fails.
    #[track_caller]
    pub(crate) fn rpc(&self, method: &str, params: Value) -> Value {
        self.exchange(
            &json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string(),
        )["result"]
            .take()
    }

    pub(crate) fn status(&self) -> Value {
        self.rpc("status", json!({}))
    }

    pub(crate) fn environment(&self, name: &str) -> Value {
        let status = self.status();
        status["environments"]
            .as_array()
            .unwrap()
            .iter()
            .find(|each| each["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    pub(crate) fn feature(&self, id: &str) -> Value {
        let status = self.status();
        status["features"]
            .as_array()
            .unwrap()
            .iter()
            .find(|each| each["id"] == id)
            .cloned()
            .unwrap_or_default()
    }

    /// Has the probe do the steps for `name`, and returns its tag.
    pub(crate) fn ask(&self, id: &str, name: &str) -> Value {
        self.rpc("call", json!({"feature": id, "method": "ask", "arguments": [name]}))
    }

    /// Has a waiter do these steps. Gives its tag, or else the error.
    pub(crate) fn perform(&self, id: &str, steps: &str) -> String {
        self.call(id, "perform", json!([steps]))
    }

    /// Gives the text that a method returns, or else the error.
    pub(crate) fn call(&self, id: &str, method: &str, arguments: Value) -> String {
        let params = json!({"feature": id, "method": method, "arguments": arguments});
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": "call", "params": params});
        let response = self.exchange(&request.to_string());
        response["result"].as_str().or(response["error"]["message"].as_str()).unwrap().to_owned()
    }

    /// A number from `/proc/PID/status`, such as `Threads`.
    pub(crate) fn figure(&self, name: &str) -> usize {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.and_then(|value| value.split_whitespace().next()?.parse().ok()).unwrap()
    }

    pub(crate) fn count(&self, id: &str) -> Value {
        self.rpc("call", json!({"feature": id, "method": "count"}))
    }

    #[track_caller]
    pub(crate) fn wait_for_tag(&self, id: &str, tag: &str) {
        self.wait_until(|| self.ask(id, "") == tag);
    }

    /// The process of an isolated feature, once it runs in another than `earlier`.
    #[track_caller]
    pub(crate) fn child_of(&self, id: &str, earlier: Option<Pid>) -> Pid {
        let mut pid = None;
        self.wait_until(|| {
            pid = self.feature(id)["pid"].as_i64().and_then(|pid| Pid::from_raw(pid as i32));
            pid.is_some() && pid != earlier
        });
        pid.unwrap()
    }

    /// A file or folder under `/proc` for this process.
    pub(crate) fn proc(&self, name: &str) -> PathBuf {
        PathBuf::from(format!("/proc/{}/{name}", self.child.id()))
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        let log = self.log.clone();
        wait_until(
            || self.child.try_wait().unwrap().is_some(),
            || fs::read_to_string(log).unwrap(),
        );
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}
