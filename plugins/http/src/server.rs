//! The server's thread: HTTP in, a call to a handler on the main thread, HTTP out.

use std::io::Write;
use std::net::TcpListener;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::State;
use http_contract::{Request, Response};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use plugyard_api::ErrorKind;
use plugyard_api::prelude::*;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Config;
use crate::routes::Routes;

/// How many requests wait for the main thread at once. Any more wait for a place.
const MAX_CALLS: usize = 32;

const REFUSAL: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// How long a client has to send the head of each request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// After this long a connection is closed between two requests, so that none is held by not reading.
const LIFETIME: Duration = Duration::from_secs(600);

/// How long a client may take to send a body.
const BODY_PATIENCE: Duration = Duration::from_secs(30);

/// How long requests in progress have to finish once the feature stops.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

struct Shared {
    config: Config,
    routes: Routes,
    handle: Handle,
}

pub(crate) fn serve(
    listener: TcpListener,
    config: Config,
    routes: Routes,
    handle: Handle,
) -> Result {
    let max_connections = config.max_connections;
    let shared = Arc::new(Shared { config, routes, handle: handle.clone() });
    let app = axum::Router::new().fallback(respond).with_state(shared);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(MAX_CALLS)
        .build()?;
    listener.set_nonblocking(true)?;
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?;
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                () = handle.stopped() => break,
            };
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((stream, _)) if connections.len() < max_connections => {
                    connections.spawn(converse(stream, app.clone(), handle.clone()));
                }
                Ok((stream, _)) => drop(stream.into_std().and_then(|mut own| own.write(REFUSAL))),
                // The process is out of descriptors, which may pass.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
        drop(listener);
        drop(timeout(STOP_PATIENCE, connections.join_all()).await);
        Ok(())
    })
}

async fn converse(stream: TcpStream, app: axum::Router, handle: Handle) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    let mut connection =
        pin!(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(app)));
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = timeout(LIFETIME, handle.stopped()) => connection.as_mut().graceful_shutdown(),
    }
    drop(timeout(2 * BODY_PATIENCE, connection).await);
}

async fn respond(
    State(shared): State<Arc<Shared>>,
    request: axum::extract::Request,
) -> axum::response::Response {
    let line = format!("{} {}", request.method(), request.uri().path());
    let answer = answer(&shared, request).await.and_then(|response| Ok(to_http(response)?));
    let response = answer.unwrap_or_else(|error| {
        log::error!("{line}: {error}");
        let is_gone = error
            .downcast_ref()
            .is_some_and(|error: &plugyard_api::Error| error.kind() == ErrorKind::Unavailable);
        let status = if is_gone { 503 } else { 500 };
        to_http(Response::error(status, "the server's log says what went wrong"))
            .unwrap_or_default()
    });
    if shared.config.log_requests {
        log::info!("{line}: {}", response.status().as_u16());
    }
    response
}

async fn answer(shared: &Shared, request: axum::extract::Request) -> Result<Response> {
    let (head, body) = request.into_parts();
    let (handler, parameters) = match shared.routes.find(head.method.as_str(), head.uri.path()) {
        Ok(found) => found,
        Err(refusal) => return Ok(refusal),
    };
    let limit = shared.config.max_body;
    let body = match timeout(BODY_PATIENCE, to_bytes(body, limit)).await {
        Ok(Ok(body)) => body.into(),
        Ok(Err(_)) => {
            return Ok(Response::error(413, format!("a body takes at most {limit} bytes")));
        }
        Err(_) => return Ok(Response::error(408, "the body took too long to arrive")),
    };
    let headers = head.headers.iter().map(|(name, value)| {
        (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
    });
    let query = head.uri.query().unwrap_or_default().to_owned();
    let request = Request { parameters, query, headers: headers.collect(), body };
    let handle = shared.handle.clone();
    Ok(tokio::task::spawn_blocking(move || handler.call(&handle, &request)).await??)
}

fn to_http(
    Response { status, headers, body }: Response,
) -> axum::http::Result<axum::response::Response> {
    let response = axum::response::Response::builder()
        .status(status)
        .header("x-content-type-options", "nosniff");
    headers
        .into_iter()
        .fold(response, |response, (name, value)| response.header(name, value))
        .body(Body::from(body))
}
