//! The server's thread: HTTP in, a call to a handler on the main thread, HTTP out.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::State;
use http_contract::{Request, Response};
use plugyard_api::ErrorKind;
use plugyard_api::prelude::*;
use tokio::time::timeout;

use crate::Config;
use crate::routes::Routes;

/// How many requests wait for the main thread at once. Any more wait for a place.
const MAX_CALLS: usize = 32;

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
    let shared = Arc::new(Shared { config, routes, handle: handle.clone() });
    let app = axum::Router::new().fallback(respond).with_state(shared);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(MAX_CALLS)
        .build()?;
    listener.set_nonblocking(true)?;
    runtime.block_on(async {
        let server = axum::serve(tokio::net::TcpListener::from_std(listener)?, app);
        let overdue = async {
            handle.stopped().await;
            tokio::time::sleep(STOP_PATIENCE).await;
        };
        tokio::select! {
            served = server.with_graceful_shutdown(handle.stopped()) => Ok(served?),
            () = overdue => Ok(()),
        }
    })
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
