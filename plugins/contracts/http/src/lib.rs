//! How a plugin that requires `http` adds routes to it.

use plugyard_api::Error;
use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};

/// The server's routes. A later plugin's route hides an earlier one's with the same key.
pub const ROUTES: MapSlot<Route, Handler<Request, Response>> = MapSlot::new("routes");

/// Answers `method` requests for `path`, in which `{name}` stands for any one segment.
pub fn route<F: Feature>(
    cx: &Cx,
    method: &str,
    path: &str,
    handler: impl FnMut(&mut F, &Cx, Request) -> Result<Response> + 'static,
) -> Result<(), Error> {
    add(cx, method, path, Handler::new(cx, &format!("{method} {path}"), handler)?)
}

/// As [`route`], for a handler that awaits. Other requests are answered meanwhile.
pub fn route_async<F: Feature>(
    cx: &Cx,
    method: &str,
    path: &str,
    handler: impl AsyncFn(This<F>, Request) -> Result<Response> + 'static,
) -> Result<(), Error> {
    add(cx, method, path, Handler::new_async(cx, &format!("{method} {path}"), handler)?)
}

fn add(
    cx: &Cx,
    method: &str,
    path: &str,
    handler: Handler<Request, Response>,
) -> Result<(), Error> {
    ROUTES.insert(cx, Route { method: method.to_owned(), path: path.to_owned() }, handler).map(drop)
}

/// Questions for the server.
#[service]
pub trait Http {
    /// Where it listens, as in `127.0.0.1:8080`.
    fn address(&self) -> String;

    /// Whether some plugin has a route for exactly this path.
    fn has_route(&self, cx: &Cx, path: &str) -> Result<bool>;
}

/// What a handler answers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Route {
    /// In capitals, as in `GET`.
    pub method: String,
    /// As in `/stats/{slug}`.
    pub path: String,
}

/// A request that has matched a route.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Request {
    /// What each `{name}` of the route has matched, decoded.
    pub parameters: Vec<(String, String)>,
    /// What follows the `?`, as it was sent.
    pub query: String,
    /// With names in lower case.
    pub headers: Vec<(String, String)>,
    /// All of it.
    pub body: Vec<u8>,
}

impl Request {
    /// What `{name}` in the route has matched, or nothing if the route has no such name.
    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.iter().find(|(known, _)| known == name).map_or("", |(_, value)| value)
    }
}

/// A handler's answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Response {
    /// As in 200.
    pub status: u16,
    /// A name or value that HTTP does not allow makes the response a 500.
    pub headers: Vec<(String, String)>,
    /// All of it.
    pub body: Vec<u8>,
}

impl Response {
    /// 200, with a line of plain text.
    pub fn text(text: impl std::fmt::Display) -> Self {
        Self::new("text/plain; charset=utf-8", text)
    }

    /// 200, with JSON.
    pub fn json(value: &serde_json::Value) -> Self {
        Self::new("application/json", value)
    }

    /// An error status, with its cause as JSON.
    pub fn error(status: u16, cause: impl std::fmt::Display) -> Self {
        Self::json(&serde_json::json!({"error": cause.to_string()})).with_status(status)
    }

    /// The same, with another status.
    pub fn with_status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// The same, with one more header.
    pub fn with_header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    /// 200, with text of any type.
    pub fn new(content_type: &str, body: impl std::fmt::Display) -> Self {
        let response = Self { status: 200, headers: Vec::new(), body: format!("{body}\n").into() };
        response.with_header("content-type", content_type)
    }
}
