//! Asks a running host one thing.

use std::io::{self, BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use plugyard_api::Error;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Method;
use super::server::send;
use crate::text::error;

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Client(UnixStream);

impl Client {
    pub(crate) fn connect(socket: &Path) -> Result<Self, Error> {
        let stream = UnixStream::connect(socket);
        stream.map(Self).map_err(|error| {
            error!(Unavailable, "no host answers on {}: {error}", socket.display())
        })
    }

    pub(crate) fn ask<T: DeserializeOwned>(&self, method: &Method) -> Result<T, Error> {
        let mut request = json!(method);
        (request["jsonrpc"], request["id"]) = ("2.0".into(), 1.into());
        let mut response = self.exchange(&request).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => error!(
                Unavailable,
                "the host has not answered in {PATIENCE:?}, and may yet do it\nhelp: `plugyard status` shows what is keeping it"
            ),
            _ => error!(Unavailable, "the host did not answer: {error}"),
        })?;
        match response["error"]["message"].as_str() {
            Some(message) => Err(error!(Failed, "{message}")),
            None => serde_json::from_value(response["result"].take())
                .map_err(|error| error!(Mismatch, "the host's answer is not understood: {error}")),
        }
    }

    fn exchange(&self, request: &Value) -> io::Result<Value> {
        self.0.set_read_timeout(Some(PATIENCE))?;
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
