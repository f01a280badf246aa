//! One HTTP server, on a thread of its own.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::{io, thread};

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use axum::{Router, middleware};
use plugyard_api::Error;
use tokio::sync::Semaphore;

use super::guard::{self, Token};
use crate::fleet::Fleet;
use crate::text::error;

const MAX_SOCKETS: usize = 256;

pub(super) const HTML: &str = "text/html; charset=utf-8";
pub(super) const SCRIPT: &str = "text/javascript; charset=utf-8";

/// What every handler gets.
#[derive(Clone)]
pub(super) struct Site {
    pub(super) fleet: Arc<Fleet>,
    pub(super) token: Token,
    /// A permit for each WebSocket.
    pub(super) sockets: Arc<Semaphore>,
}

pub(super) struct Server {
    address: SocketAddr,
    token: Token,
}

impl Server {
    /// `name` is also that of its flag.
    pub(super) fn start(
        name: &str,
        address: SocketAddr,
        routes: Router<Site>,
        fleet: &Arc<Fleet>,
    ) -> Result<Self, Error> {
        let token = Token::of(name)?;
        let site = Site {
            fleet: fleet.clone(),
            token: token.clone(),
            sockets: Semaphore::new(MAX_SOCKETS).into(),
        };
        let routes = routes.layer(middleware::from_fn(guard::same_origin)).with_state(site);
        let mut address = listen(name, address, routes).map_err(|error| {
            error!(Failed, "the {name} cannot be served on {address}: {error}\nhelp: name another address with `--{name}=ADDRESS`")
        })?;
        if !address.ip().is_loopback() {
            log::warn!(target: "plugyard", "other machines can reach the {name} on {address}, and its token travels in plain HTTP");
        }
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(Self { address, token })
    }

    pub(super) fn link(&self, path: &str) -> String {
        format!("http://{}{path}?token={}", self.address, self.token)
    }
}

fn listen(name: &str, address: SocketAddr, routes: Router) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let serve = move || runtime.block_on(async { axum::serve(listener, routes).await });
    thread::Builder::new().name(name.to_owned()).spawn(serve)?;
    Ok(address)
}

pub(super) fn file(content_type: &'static str, body: impl IntoResponse) -> Response {
    ([(CONTENT_TYPE, content_type)], body).into_response()
}
