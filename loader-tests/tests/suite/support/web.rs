//! Plain HTTP, and a real browser.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use super::{Process, Value, Yard};

/// Sends one request, and returns the whole response.
pub(crate) fn http(address: &str, head: &str, body: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

impl Yard {
    /// Runs `browser/SCRIPT.js` in this yard, with `input` as its argument.
    #[track_caller]
    pub(crate) fn browse(&self, script: &str, host: &Process, input: Value) {
        let mut node = Command::new("node");
        node.arg(format!("{}/browser/{script}.js", env!("CARGO_MANIFEST_DIR")))
            .arg(input.to_string());
        let output = node.current_dir(self.path("")).output().unwrap();
        assert!(
            output.status.success(),
            "{}\n{}",
            String::from_utf8_lossy(&output.stderr),
            host.log()
        );
    }

    /// Puts a plugin beside the folder, for a script to move in.
    pub(crate) fn stage(&self, name: &str, plugin: super::Plugin) {
        self.put_as(&format!("../{name}"), plugin);
    }
}
