//! A web server as a reusable service: hyper on its own tokio runtime, with routes from a slot.

#![forbid(unsafe_code)]

mod connection;
mod respond;
mod routes;
mod server;

use std::net::{SocketAddr, TcpListener};

use http_contract::{Http, ROUTES};
use plugyard_api::prelude::*;
use routes::Routes;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct Config {
    address: SocketAddr,
    /// In bytes. A longer body is refused with 413.
    max_body: usize,
    /// Any more are refused with 503.
    max_connections: usize,
    log_requests: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            address: ([127, 0, 0, 1], 8080).into(),
            max_body: 1 << 20,
            max_connections: 512,
            log_requests: false,
        }
    }
}

struct Server {
    config: Config,
    /// Bound in setup, so that a port in use fails the setup and rolls a reload back.
    listener: Option<TcpListener>,
    routes: Routes,
}

#[plugin(tier = service, provides(Http), config = Config)]
impl Feature for Server {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        let mut config = cx.config().clone();
        let listener = listen(cx, config.address).map_err(|error| {
            format!(
                "cannot listen on {}: {error}\nhelp: try `--set http.address=127.0.0.1:0`",
                config.address
            )
        })?;
        config.address = listener.local_addr()?;
        ROUTES.declare(cx)?;
        ROUTES.watch(cx, |this: &mut Self, cx, _| {
            this.routes.replace(ROUTES.entries(cx)?);
            Ok(())
        })?;
        Ok(Self { config, listener: Some(listener), routes: Routes::default() })
    }

    fn run(&mut self, cx: &Cx) -> Result<Task> {
        let listener = self.listener.take().ok_or("it has run before")?;
        let (config, routes) = (self.config.clone(), self.routes.clone());
        log::info!("listening on http://{}", config.address);
        let open = connection::take_over(cx)?;
        Ok(Task::thread(move |handle| server::serve(listener, open, config, routes, handle)))
    }
}

/// The host keeps the socket open across reloads, so no client is ever refused.
fn listen(cx: &Cx, address: SocketAddr) -> Result<TcpListener> {
    let (descriptors, name) = (cx.descriptors(), format!("listener {address}"));
    // After a change of the address alone, the old socket would be in the way of the new one.
    let port = format!(":{}", address.port());
    for old in descriptors.names()? {
        if old != name && old.starts_with("listener ") && old.ends_with(&port) {
            descriptors.take::<TcpListener>(&old)?;
        }
    }
    descriptors.get_or_open(&name, || TcpListener::bind(address))
}

impl Http for Server {
    fn address(&self) -> String {
        self.config.address.to_string()
    }

    fn has_route(&self, cx: &Cx, path: &str) -> Result<bool> {
        Ok(ROUTES.entries(cx)?.iter().any(|(route, _)| route.path == path))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::TcpStream;

    use http_contract::{Response, route};
    use plugyard::testing::{Kit, TestHost};

    use super::*;

    struct Site;

    #[plugin(id = "site", requires(http = "^1"))]
    impl Feature for Site {
        fn setup(cx: &mut Setup<Self>) -> Result<Self> {
            route(cx, "GET", "/echo/{word}", |_: &mut Self, _, request| {
                Ok(Response::text("").with_header("x-word", request.parameter("word")))
            })?;
            route(cx, "POST", "/fail", |_: &mut Self, _, _| Err("a secret".into()))?;
            Ok(Self)
        }
    }

    fn ask(test: &mut TestHost<Server>, head: &str, body: &str) -> String {
        let mut stream =
            TcpStream::connect(test.with_feature(|server, _| server.config.address)).unwrap();
        let length = body.len();
        write!(stream, "{head} HTTP/1.0\r\ncontent-length: {length}\r\n\r\n{body}").unwrap();
        let read = move || std::io::read_to_string(stream).unwrap();
        test.in_thread(read).unwrap()
    }

    #[test]
    fn a_connection_past_the_limit_is_refused_at_once() {
        let kit = Kit::<Server>::new().set("address", "127.0.0.1:0").set("max_connections", 1);
        let test = &mut kit.start().unwrap();
        let connect = |test: &mut TestHost<Server>| {
            TcpStream::connect(test.with_feature(|server, _| server.config.address)).unwrap()
        };
        let _idle = connect(test);
        assert!(std::io::read_to_string(connect(test)).unwrap().starts_with("HTTP/1.1 503"));
    }

    #[test]
    fn routes_come_and_go_with_their_plugin_and_bad_requests_get_their_status() {
        let kit = Kit::<Server>::new().set("address", "127.0.0.1:0").set("max_body", 4);
        let test = &mut kit.feature::<Site>().start().unwrap();
        assert!(ask(test, "GET /echo/a%20b", "").contains("x-word: a b\r\n"));
        assert!(ask(test, "GET /echo/a%0D%0Ax-evil:%201", "").starts_with("HTTP/1.0 500"));
        assert!(ask(test, "GET /fail", "").starts_with("HTTP/1.0 405"));
        assert!(ask(test, "POST /fail", "12345").starts_with("HTTP/1.0 413"));
        let failed = ask(test, "POST /fail", "1234");
        assert!(failed.starts_with("HTTP/1.0 500") && !failed.contains("secret"), "{failed}");
        test.disable("site").unwrap();
        assert!(ask(test, "GET /echo/a", "").starts_with("HTTP/1.0 404"));
    }
}
