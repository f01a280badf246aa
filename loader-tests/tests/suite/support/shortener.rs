//! The link shortener as a process, on a free port.

use std::process::Command;

use super::{Process, Yard, http, json};

pub(crate) struct Shortener {
    pub(crate) host: Process,
    pub(crate) address: String,
}

impl Shortener {
    pub(crate) fn start(yard: &Yard) -> Self {
        Self::start_by(yard, yard.command("run plugins"))
    }

    pub(crate) fn start_by(yard: &Yard, mut command: Command) -> Self {
        command.args(["--set", "http.address=127.0.0.1:0"]);
        let host = yard.spawn(command).booted();
        Self { address: Self::address_of(&host), host }
    }

    pub(crate) fn address_of(host: &Process) -> String {
        let address = host.rpc("call", json!({"feature": "http", "method": "address"}));
        address.as_str().unwrap().to_owned()
    }

    pub(crate) fn request(&self, head: &str, body: &str) -> String {
        http(&self.address, &format!("{head} HTTP/1.0"), body)
    }
}
