//! One HTTP server, on a thread of its own.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::pin::pin;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::{Router, middleware};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use plugyard_cluster::Cluster;
use plugyard_common::{Error, error};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use super::guard::{self, Token};

const MAX_SOCKETS: usize = 256;

/// Besides WebSockets. Anyone can open these, so they must leave the host most of its descriptors.
const MAX_CONNECTIONS: usize = 64;
const REFUSAL: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// How long a client has to send the head of each request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection is asked to close after this long, and closed after twice as long.
const LIFETIME: Duration = Duration::from_secs(60);

pub(super) const HTML: &str = "text/html; charset=utf-8";
pub(super) const SCRIPT: &str = "text/javascript; charset=utf-8";

/// What every handler gets.
#[derive(Clone)]
pub(super) struct AppState {
    pub(super) cluster: Arc<Cluster>,
    pub(super) token: Token,
    /// A permit for each WebSocket.
    pub(super) sockets: Arc<Semaphore>,
}

pub(super) struct Server {
    address: SocketAddr,
    token: Token,
    pub(super) listening: Listening,
}

impl Server {
    /// `name` is also the name of its flag.
    pub(super) fn start(
        name: &str,
        address: SocketAddr,
        routes: Router<AppState>,
        cluster: &Arc<Cluster>,
    ) -> Result<Self, Error> {
        let token = Token::of(name)?;
        let app = AppState {
            cluster: cluster.clone(),
            token: token.clone(),
            sockets: Semaphore::new(MAX_SOCKETS).into(),
        };
        let routes = routes.layer(middleware::from_fn(guard::same_origin)).with_state(app);
        let listening = listen(name, address, routes)?;
        let mut address = listening.address;
        if !address.ip().is_loopback() {
            log::warn!(target: "plugyard", "other machines can reach the {name} on {address}, and its token travels in plain HTTP");
        }
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(Self { address, token, listening })
    }

    pub(super) fn link(&self, path: &str) -> String {
        format!("http://{}{path}?token={}", self.address, self.token)
    }
}

/// A port that is served until this is dropped.
#[derive(Debug)]
pub struct Listening {
    pub(super) address: SocketAddr,
    /// Dropping the sender ends the thread.
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// `name` is also the name of its flag.
pub(super) fn listen(name: &str, address: SocketAddr, routes: Router) -> Result<Listening, Error> {
    try_to_listen(name, address, routes).map_err(|error| {
        error!(Failed, "the {name} cannot be served on {address}: {error}\nhelp: name another address with `--{name}=ADDRESS`")
    })
}

fn try_to_listen(name: &str, address: SocketAddr, routes: Router) -> io::Result<Listening> {
    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let (address, (stop, stopped)) = (listener.local_addr()?, oneshot::channel());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // The caller may be inside a runtime of its own, where this one could neither block nor be dropped.
    let serve = move || {
        runtime.block_on(async {
            tokio::net::TcpListener::from_std(listener)
                .map(|own| tokio::spawn(accept(own, routes)))
                .ok();
            drop(stopped.await);
        });
        runtime.shutdown_background();
    };
    let thread = thread::Builder::new().name(name.to_owned()).spawn(serve)?;
    Ok(Listening { address, thread: Some((stop, thread)) })
}

impl Drop for Listening {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            drop(thread.join());
        }
    }
}

async fn accept(listener: tokio::net::TcpListener, routes: Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // The process is out of descriptors, which may pass.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            drop(stream.into_std().and_then(|mut stream| stream.write(REFUSAL)));
            continue;
        };
        let routes = routes.clone();
        tokio::spawn(async move {
            serve(stream, routes).await;
            drop(place);
        });
    }
}

/// Returns when the connection ends, or becomes a WebSocket.
async fn serve(stream: TcpStream, routes: Router) {
    drop(stream.set_nodelay(true));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    let mut connection = pin!(connection.with_upgrades());
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        drop(timeout(LIFETIME, connection).await);
    }
}

pub(super) fn file(content_type: &'static str, body: impl IntoResponse) -> Response {
    ([(CONTENT_TYPE, content_type)], body).into_response()
}
