//! Asks a running host one thing.

use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::time::Duration;

use plugyard_cluster::Method;
use plugyard_common::{AsProblem, Error, Problem, error};
use plugyard_loader::platform::ipc::{self, Stream};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::error::ControlError;
use super::server::send;

const TIMEOUT: Duration = Duration::from_secs(60);

/// A connection to a running host's control socket.
#[derive(Debug)]
pub struct Client(Stream);

impl Client {
    /// Connects to the socket at this path.
    #[doc(hidden)]
    pub fn connect(socket: &Path) -> Result<Self, Error> {
        let stream = ipc::connect_at(socket);
        stream.map(Self).map_err(|error| {
            let (socket, error) = (socket.display().to_string(), error.to_string());
            ControlError::HostUnreachable { socket, error }.to_error()
        })
    }

    /// Asks the host to carry out `method`, and waits up to a minute for its result.
    pub fn ask<T: DeserializeOwned>(&self, method: &Method) -> Result<T, Error> {
        let mut request = json!(method);
        (request["jsonrpc"], request["id"]) = ("2.0".into(), 1.into());
        let mut response = self.exchange(&request).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => error!(
                Unavailable,
                "the host has not answered in {TIMEOUT:?}, but it may still carry out the request\nhelp: `plugyard status` shows which feature is blocking it"
            ),
            _ => error!(Unavailable, "the host did not answer: {error}"),
        })?;
        match response["error"]["message"].as_str() {
            Some(message) => {
                // A host of the first release sends only the message.
                let (error, data) = (error!(Failed, "{message}"), &response["error"]["data"]);
                Err(serde_json::from_value::<Problem>(data.clone())
                    .into_iter()
                    .fold(error, Error::with_detail))
            }
            None => serde_json::from_value(response["result"].take())
                .map_err(|error| error!(Mismatch, "the host's answer cannot be parsed: {error}")),
        }
    }

    fn exchange(&self, request: &Value) -> io::Result<Value> {
        // On macOS this fails if the host has hung up, and then nothing waits.
        drop(self.0.set_read_timeout(Some(TIMEOUT)));
        // A host that refuses the request hangs up on it, but says why first.
        let sent = send(&self.0, request);
        let mut line = String::new();
        if BufReader::new(&self.0).read_line(&mut line)? == 0 {
            return sent.and(Err(io::Error::other("it closed the connection")));
        }
        let response: serde_json::Map<_, _> = serde_json::from_str(&line)?;
        Ok(response.into())
    }
}
